"""One channel's templates and data, laid out as ``engine.kernel.layout`` describes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from finitemc._jit import threads
from finitemc._math.vectors import aligned_zeros, padded
from finitemc._typing import Floats, Ints
from finitemc.engine.kernel.layout import PANEL
from finitemc.likelihoods.blocks import BLOCK, SOURCES, STRIDE
from finitemc.model.templates.modifiers import Modifier

if TYPE_CHECKING:
    from finitemc.engine.channel import Channel

# A piece of this size takes about 100 µs, which pays for waking a thread.
_ROWS_PER_PIECE = 2000
_MOST_PIECES = 16
# The likelihood takes about as long as summing this many rows.
_LIKELIHOOD_ROWS = 30


class Room:
    """Hands out aligned offsets into scratch memory."""

    def __init__(self) -> None:
        self.size = 0

    def take(self, size: int) -> int:
        """The offset of so many doubles."""
        at, self.size = self.size, self.size + padded(size)
        return at


class Table:
    """``fields`` is the channel's record, but for its routines and their options.

    The results of its scale functions count as parameters after its own.
    """

    def __init__(self, channel: "Channel") -> None:
        model, routines = channel.model, channel.likelihood.routines
        kinds = [each.is_tabled for each in model.sources]
        #: By their places among the model's sources.
        self.templates: dict[int, Any] = {
            i: each for i, each in enumerate(model.sources) if kinds[i]
        }
        self.others = [i for i, is_template in enumerate(kinds) if not is_template]
        self.functions = [i for i, each in self.templates.items() if each.function]
        groups, sources = np.empty(0, np.int64), 0
        if routines and routines.per_source:
            groups = channel.likelihood.groups(len(kinds))[
                [*self.templates, *self.others]
            ]
            sources = int(groups.max()) + 1
        self.fields: dict[str, Any] = {
            "sources": sources,
            "groups": groups,
            "morphs_sources": bool(routines and routines.morphs_sources),
            "moments": routines.moments if routines else 2,
            "quadratic": bool(routines and routines.quadratic),
            "noisy": channel.likelihood.sees_mc_variance,
            "bins": len(channel.bins),
            "templates": len(self.templates),
        }
        if self.others:
            self.fields["grid_bins"] = channel.bins
            self.fields["data_scale"] = channel.scale[channel.bins]
        self._fill_table(channel, self._fill_modifiers(channel))
        external = len({p for i in self.others for p in model.indices[i].tolist()})
        #: The most directions that a block has.
        self.directions = self._most_entries + external
        self._fill_offsets()

    def _fill_modifiers(self, channel: "Channel") -> Ints:
        """Returns the order that sorts the shapes by their parameters."""
        chains, shapes = [np.empty(0, Modifier.dtype)], [np.empty(0, np.int64)]
        result = len(channel.parameters)
        for i, template in self.templates.items():
            indices, chain = channel.model.indices[i], template.modifiers.copy()
            if template.function:
                indices, result = np.append(indices, result), result + 1
            chain["parameter"] = indices[chain["parameter"]]
            chains.append(chain)
            shapes.append(indices[template.shapes])
        parameters = np.concatenate(shapes)
        order = parameters.argsort(kind="stable")
        owners = np.arange(-1, len(self.templates)).repeat(
            [len(each) for each in shapes]
        )
        self.fields |= {
            # NumPy is slow to join records, and quick to join their words.
            "modifiers": np.concatenate([each.view(np.int64) for each in chains]),
            "chains": np.array([len(each) for each in chains]).cumsum(),
            "shapes": len(order),
            "shape_parameters": parameters[order],
            "shape_templates": owners[order],
        }
        return order

    def _all_rows(self, channel: "Channel", length: int) -> Floats:
        """For each variant: the data, all templates' pairs of rows, then all shapes'."""
        draws, bins, count = channel.draws, channel.bins, len(self.templates)
        counts = channel.counts[np.newaxis] if draws is None else draws.counts
        rows = np.zeros((len(counts), 1 + 2 * (count + self.fields["shapes"]), length))
        chosen = slice(None) if len(bins) == channel.grid.size else bins
        used, at = rows[..., : len(bins)], 1 + 2 * count
        used[:, 0] = counts[:, chosen]
        for j, (i, template) in enumerate(self.templates.items()):
            factors = draws and draws.factors[i]
            own = (
                template.rows[np.newaxis]
                if factors is None
                else template.repeated_rows(factors)
            )
            own = channel.likelihood.encoded_rows(own)[..., chosen]
            used[:, 1 + 2 * j : 3 + 2 * j] = own[:, :2]
            used[:, at : (at := at + own.shape[1] - 2)] = own[:, 2:]
        if channel.data_scale is not None:
            used *= channel.data_scale[bins]
            used[:, 2 : 2 + 2 * count : 2] *= channel.data_scale[bins]
        return rows

    def _fill_table(self, channel: "Channel", order: Ints) -> None:
        count, fields = len(self.templates), self.fields
        width = min(BLOCK, padded(fields["bins"]))
        blocks = -(-fields["bins"] // width)
        rows = self._all_rows(channel, blocks * width)
        rows = rows.reshape(*rows.shape[:2], blocks, width)
        nonzero: Any = rows.any(axis=(0, 3))
        present = (nonzero[1::2] | nonzero[2::2]).T
        shapes, templates = present[:, count:][:, order], present[:, :count].copy()
        in_block, listed = shapes.nonzero()
        templates[in_block, fields["shape_templates"][listed]] = True
        # The rows of each block in turn: its data, its templates and its shapes.
        pairs = np.concatenate([templates, shapes], axis=1)
        wanted = np.concatenate(
            [np.ones((blocks, 1), bool), pairs.repeat(2, axis=1)], axis=1
        )
        first_rows = 1 + 2 * np.concatenate([np.arange(count), count + order])
        numbers = np.concatenate([[0], (first_rows[:, np.newaxis] + [0, 1]).ravel()])
        block, row = wanted.nonzero()
        table = aligned_zeros(len(rows) * len(row) * width)
        rows.reshape(len(rows), -1, width).take(
            numbers[row] * blocks + block,
            1,
            table.reshape(len(rows), len(row), width),
            "clip",
        )
        #: The numbers in one variant's table.
        self.size = len(row) * width
        self._most_entries = int(pairs.sum(axis=1).max(initial=0))
        load = len(row) + blocks * _LIKELIHOOD_ROWS * (1 + fields["sources"] // 2)
        fields |= {
            "blocks": blocks,
            "width": width,
            "table": table,
            "table_stride": self.size * (len(rows) > 1),
            "template_starts": np.concatenate([[0], templates.sum(axis=1).cumsum()]),
            "listed_templates": templates.nonzero()[1].copy(),
            "shape_starts": np.concatenate([[0], shapes.sum(axis=1).cumsum()]),
            "listed_shapes": listed.copy(),
            "pieces": threads.pieces(load / _ROWS_PER_PIECE, min(blocks, _MOST_PIECES)),
        }

    def _fill_offsets(self) -> None:
        fields, piece, room = self.fields, Room(), Room()
        templates, shapes, sources = (
            fields["templates"],
            fields["shapes"],
            fields["sources"],
        )
        piece.take(2)
        fields |= {
            "at_template_sums": piece.take(2 * templates),
            "at_shape_sums": piece.take(2 * shapes),
            "at_work": piece.take((SOURCES + STRIDE * sources) * BLOCK),
            "piece_size": piece.size,
            "at_scales": room.take(templates),
            "at_factors": room.take(4 * int(fields["chains"][-1])),
            "at_blends": room.take(4 * shapes),
            "at_pieces": room.take(fields["pieces"] * piece.size),
        }
        #: The scratch that a value or a gradient needs.
        self.small_room = room.size
        inputs, width, panel = (
            fields["moments"] * (1 + sources),
            fields["width"],
            min(self.directions, PANEL),
        )
        fields |= {
            "at_slopes": room.take((inputs + 1) * width),
            "at_bends": room.take(inputs * inputs * width),
            "at_jacobian": room.take(self.directions * inputs * width),
            "at_weighted": room.take(panel * inputs * width),
            "at_directions": room.take(templates + self.directions),
            "at_panel": room.take(panel * self.directions),
            "at_by_scale": room.size,
        }

    def large_room(self, stride: int) -> int:
        """The scratch that a curvature with rows of this length needs."""
        count = len(self.templates)
        return int(self.fields["at_by_scale"]) + padded(count * (stride + count) + 1)
