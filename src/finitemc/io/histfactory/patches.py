"""JSON patches and patchsets, which add a signal to a published background model."""

import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any

from finitemc._arguments import wrong
from finitemc._messages import nearest
from finitemc.io.histfactory.nodes import Node, load

# In bytes of JSON. Each copy can double a workspace, so a short patch could fill the memory.
_MOST_COPIED = 10**7
# The digests of a patchset that are checked.
_HASHES = {"md5": hashlib.md5, "sha256": hashlib.sha256}
_WANTED = (
    "a JSON patch or its path, a pair of a patchset and a name, or a list of those"
)


def patched(top: Node, patch: Any) -> Node:
    """Return a copy of the workspace with the patch applied."""
    import jsonpatch
    import jsonpointer

    steps = _steps(top, patch)
    try:
        workspace = _json_copy(top.value)
    except (TypeError, ValueError, RecursionError) as error:
        top.fail(f"cannot be patched, as it is not JSON: {error}.")
    copied = 0
    for step in steps:
        fields = step.fields("op", "path", optional=("value", "from"))
        for key in fields.keys() - {"value"}:
            fields[key].text()
        # jsonpatch has errors of its own, and lets those of any other kind through.
        try:
            if fields["op"].value == "copy":
                original = jsonpointer.resolve_pointer(workspace, step.value["from"])
                copied += len(json.dumps(original))
            if copied > _MOST_COPIED:
                raise ValueError("the patch copies over 10 MB")
            operation = _json_copy(step.value)
            workspace = jsonpatch.apply_patch(workspace, [operation], in_place=True)
        except Exception as error:
            step.fail(
                f"does not fit {top.key}: {str(error)[:200]}. Check that they belong together."
            )
    return Node(workspace, f"{top.key} with its patch")


def _json_copy(value: Any) -> Any:
    """Return a deep copy that has only JSON's types."""
    return json.loads(json.dumps(value, default=_listed))


def _listed(array: Any) -> Any:
    """Convert an array, which ``json`` cannot write, to a list."""
    if not hasattr(array, "tolist"):
        raise TypeError(f"it holds a {type(array).__name__}")
    return array.tolist()


def _is_patchset(node: Node) -> bool:
    return isinstance(node.value, Mapping) and "patches" in node.value


def _steps(top: Node, patch: Any) -> list[Node]:
    """Return the single operations of a patch, in any of the forms that ``_WANTED`` lists."""
    is_pair = isinstance(patch, tuple | list) and len(patch) == 2
    if is_pair and isinstance(patch[1], str):  # a patchset and a name, or two paths
        first, name = patch
        if hasattr(first, "patches"):
            return _of_patchset(top, _from_pyhf_patchset(first), name)
        if isinstance(first, str | os.PathLike | Mapping):
            found = load(first, "patch")
            if _is_patchset(found):
                return _of_patchset(top, found, name)
    patch = getattr(patch, "patch", patch)  # jsonpatch and pyhf wrap the operations
    if isinstance(patch, tuple | list):
        if all(isinstance(each, Mapping) for each in patch):
            return Node(patch, "the patch").items()
        return [step for each in patch for step in _steps(top, each)]
    if not isinstance(patch, str | os.PathLike | Mapping):
        raise wrong("patch", _WANTED, patch)
    found = load(patch, "patch")
    if _is_patchset(found):
        return _of_patchset(top, found, None)
    return found.items()


def _from_pyhf_patchset(patchset: Any) -> Node:
    """Return a ``pyhf.PatchSet`` as the JSON that it was read from."""
    entries = [{"metadata": p.metadata, "patch": p.patch} for p in patchset.patches]
    return load({"metadata": patchset.metadata, "patches": entries}, "patchset")


def _of_patchset(top: Node, patchset: Node, name: str | None) -> list[Node]:
    """Return the operations of the patch ``name``. Without a name, the error lists the names."""
    fields = patchset.fields("metadata", "patches", optional=("version", "$schema"))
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
    _check_digests(top, fields["metadata"])
    return known[name].items()


def _check_digests(top: Node, metadata: Node) -> None:
    """Refuse a patchset whose digests show that it was made for another workspace."""
    text = json.dumps(top.value, sort_keys=True, ensure_ascii=False, default=_listed)
    if not isinstance(metadata.value, Mapping):
        return
    digests = metadata.value.get("digests")
    if not isinstance(digests, Mapping):
        return
    for kind, digest in digests.items():
        if kind not in _HASHES:
            continue
        if _HASHES[kind](text.encode(errors="replace")).hexdigest() != digest:
            metadata.fail(
                f"has the {kind} digest of another workspace than {top.key}. Use the background "
                "model that was published with it."
            )
