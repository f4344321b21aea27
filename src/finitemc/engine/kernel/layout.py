"""The records that describe a packed problem.

The kernels work on the parameters followed by the results of the user's scale functions,
and call that vector z. A curvature is built up as a matrix M with H = M + Mᵀ, so each
term may go to whichever side is quicker to reach. Fields named ``at_…`` are offsets into
scratch memory.
"""

from finitemc._jit.records import Integers, Reals, Struct, cast_to, on_stack
from finitemc.engine.objective import Request
from finitemc.model.templates.modifiers import Modifier

#: How many rows of a block's curvature go to BLAS at once.
PANEL = 128


class External(Struct):
    """A function of ``size`` parameters with ``length`` results, behind a ``Call``."""

    routine: int
    context: int
    #: Null, or a routine for where the first is undefined. It may know better, or say why.
    fallback: int
    size: int
    indices: Integers
    length: int
    #: The step for differences of its derivatives, in errors; zero to take none.
    step: float
    #: Whether those go both ways, as they must where they give all of a curvature.
    central: int
    #: Whether it may be asked for second derivatives itself.
    has_hessian: int
    #: 0 for nothing, 1 for the results and 2 with derivatives; then the values they are for.
    at_known: int
    at_results: int
    #: The derivatives of the cost by each result.
    at_slopes: int


class Gaussian(Struct):
    """A constraint. Its precision is a matrix if it is ``correlated``, and else a row."""

    size: int
    indices: Integers
    centre: Reals
    #: The distance between the centres of two variants.
    centre_stride: int
    precision: Reals
    correlated: int
    #: Where, beyond the first, the precision above the centre begins.
    above: int


class Channel(Struct):
    """One likelihood's bins, in blocks, with parameters numbered on its own.

    A block's rows in ``table`` are the data, two for each of its templates, and two for
    each of its shapes. It lists only those that are not zero there.
    """

    #: Zero if an ``External`` has the likelihood; the channel then only lends its curvature.
    value_routine: int
    slope_routine: int
    options: Reals
    #: The distance between the options of two variants.
    options_stride: int
    #: Zero, unless the likelihood reads each source.
    sources: int
    #: For each template and then each external, the source that it is part of, or −1.
    groups: Integers
    #: As for a ``BlockRoutines``.
    morphs_sources: int
    moments: int
    quadratic: int
    #: 1 if the likelihood knows of sumw2, and else 0.
    noisy: float
    bins: int
    blocks: int
    width: int
    table: Reals
    #: The distance between the tables of two variants.
    table_stride: int
    templates: int
    #: Template j has the modifiers from chains[j] up to chains[j + 1].
    modifiers: Modifier
    chains: Integers
    shapes: int
    shape_parameters: Integers
    shape_templates: Integers
    #: Block b has the entries of ``listed_…`` from …_starts[b] up to …_starts[b + 1].
    template_starts: Integers
    listed_templates: Integers
    shape_starts: Integers
    listed_shapes: Integers
    #: For each bin, its place among an external's results, and its factor on them.
    grid_bins: Integers
    data_scale: Reals
    #: Fixed runs of blocks, each with sums of its own, so that none depends on threads.
    pieces: int
    piece_size: int
    at_scales: int
    #: For each modifier: the factor, two derivatives, and the product of those before it.
    at_factors: int
    #: For each shape: θ, its blend, and two derivatives of that.
    at_blends: int
    at_pieces: int
    # Within a piece, after its value and walls: the slopes summed against each row, and a work area.
    at_template_sums: int
    at_shape_sums: int
    at_work: int
    # For curvatures only.
    at_slopes: int
    at_bends: int
    at_jacobian: int
    at_weighted: int
    at_directions: int
    at_panel: int
    at_by_scale: int


class Term(Struct):
    """A channel's place in a problem."""

    channel: Channel
    #: For each of the channel's parameters, its place in z.
    indices: Integers
    #: Its sources that are no templates. Their results are sumw and then sumw2.
    externals: External
    external_count: int
    first_bin: int


class Plan(Struct):
    """A whole problem."""

    size: int
    stride: int
    terms: Term
    term_count: int
    gaussians: Gaussian
    gaussian_count: int
    #: First the scale functions, then whole likelihoods, and then all terms' sources.
    externals: External
    function_count: int
    whole_count: int
    external_count: int
    at_shifted: int
    at_channel: int
    #: Null, or a routine whose ``Call`` has threads share a visit's pieces.
    spread: int
    # The kernels' own routines, and BLAS.
    sum_piece: int
    bend_block: int
    bend_scales: int
    finish_curvature: int
    dgemm: int


class Context(Struct):
    """A channel at one point."""

    plan: Plan
    request: Request
    term: Term
    channel: Channel
    #: The scratch that the channel's offsets refer to.
    room: Reals


as_plan = cast_to(Plan)
as_context = cast_to(Context)
new_context = on_stack(Context)
