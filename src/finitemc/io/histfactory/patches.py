"""JSON patches and patchsets, which add a signal to a published background model."""

import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any

from finitemc._arguments import wrong
from finitemc._messages import nearest
from finitemc.io.histfactory.nodes import Node, load

# Each copy can double a workspace.
_MOST_COPIED = 10**7
_WANTED = (
    "a JSON patch or its path, a pair of a patchset and a name, or a list of those"
)


def patched(top: Node, patch: Any) -> Node:
    """A workspace with the patch applied. The original stays as it is."""
    import jsonpatch
    import jsonpointer

    steps = _steps(top, patch)
    try:
        workspace, copied = json.loads(json.dumps(top.value, default=_listed)), 0
    except (TypeError, ValueError, RecursionError) as error:
        top.fail(f"cannot be patched, as it is not JSON: {error}.")
    for step in steps:
        fields = step.fields("op", "path", optional=("value", "from"))
        for key in fields.keys() - {"value"}:
            fields[key].text()
        try:
            if fields["op"].value == "copy":
                copied += len(
                    json.dumps(
                        jsonpointer.resolve_pointer(workspace, step.value["from"])
                    )
                )
            if copied > _MOST_COPIED:
                raise ValueError("the patch copies over 10 MB")
            own = json.loads(json.dumps(step.value, default=_listed))
            workspace = jsonpatch.apply_patch(workspace, [own], in_place=True)
        except (
            Exception
        ) as error:  # the library has errors of its own, and lets others through
            step.fail(
                f"does not fit {top.key}: {str(error)[:200]}. Check that they belong together."
            )
    return Node(workspace, f"{top.key} with its patch")


def _listed(array: Any) -> Any:
    if not hasattr(array, "tolist"):
        raise TypeError(f"it holds a {type(array).__name__}")
    return array.tolist()


def _steps(top: Node, patch: Any) -> list[Node]:
    named = (
        isinstance(patch, tuple | list)
        and len(patch) == 2
        and isinstance(patch[1], str)
    )
    if named and hasattr(patch[0], "patches"):
        return _of_patchset(top, *patch)
    if named and isinstance(patch[0], str | os.PathLike | Mapping):
        first = load(patch[0], "patch")
        if isinstance(first.value, Mapping) and "patches" in first.value:
            return _of_patchset(top, first, patch[1])
    patch = getattr(patch, "patch", patch)  # as jsonpatch and pyhf hold it
    if isinstance(patch, tuple | list):
        if all(isinstance(each, Mapping) for each in patch):
            return Node(patch, "the patch").items()
        return [step for each in patch for step in _steps(top, each)]
    if not isinstance(patch, str | os.PathLike | Mapping):
        raise wrong("patch", _WANTED, patch)
    found = load(patch, "patch")
    if isinstance(found.value, Mapping) and "patches" in found.value:
        return _of_patchset(top, found, None)
    return found.items()


def _of_patchset(top: Node, patchset: Any, name: str | None) -> list[Node]:
    if hasattr(patchset, "patches"):  # pyhf's
        entries = [{"metadata": p.metadata, "patch": p.patch} for p in patchset.patches]
        patchset = {"metadata": patchset.metadata, "patches": entries}
    source = patchset if isinstance(patchset, Node) else load(patchset, "patchset")
    fields = source.fields("metadata", "patches", optional=("version", "$schema"))
    known: dict[Any, Node] = {}
    for entry in fields["patches"].items():
        parts = entry.fields("metadata", "patch")
        own = parts["metadata"].needed("name")
        if known.setdefault(own.text(), parts["patch"]) is not parts["patch"]:
            own.fail(f"repeats the name {own.value!r}. Give each its own.")
    if name not in known:
        problem = (
            "needs the name of one" if name is None else f"has none named {name!r}"
        )
        fields["patches"].fail(f"{problem}. {nearest(name or '', known)}")
    metadata = fields["metadata"].value
    digests = metadata.get("digests") if isinstance(metadata, Mapping) else None
    text = json.dumps(top.value, sort_keys=True, ensure_ascii=False, default=_listed)
    for kind, digest in digests.items() if isinstance(digests, Mapping) else ():
        if (
            kind in ("md5", "sha256")
            and getattr(hashlib, kind)(text.encode(errors="replace")).hexdigest()
            != digest
        ):
            fields["metadata"].fail(
                f"has the {kind} digest of another workspace than {top.key}. Use the background "
                "model that was published with it."
            )
    return known[name].items()
