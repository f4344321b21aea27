"""The records that describe a packed problem.

The kernels work on the parameters followed by the results of the user's scale functions,
and call that vector z. A Hessian is built up as a matrix M with H = M + Mᵀ, so each term may
go to whichever side is quicker to reach. An *adjoint* is the derivative of the cost by some
intermediate result. Fields named ``at_…`` are offsets into scratch memory.
"""

from finitemc._jit.calls import CallbackRecord
from finitemc._jit.records import Integers, Reals, Struct, cast_to, on_stack
from finitemc.engine.objective import Request, Watch
from finitemc.model.templates.responses import ResponseRecord

#: How many rows of a block's Hessian go to BLAS at once.
PANEL = 128


class ExternalRecord(Struct):
    """A function of ``size`` parameters with ``length`` results, behind a ``Call``."""

    #: Null, or its compiled routine.
    routine: int
    context: int
    #: It answers where no compiled routine does, or raises the error that the user sees.
    in_python: CallbackRecord
    #: Whether it gives its second derivatives; and null, or a compiled routine for them.
    has_hessian: int
    hessian_routine: int
    size: int
    indices: Integers
    length: int
    #: In errors: the step for differences of its derivatives. Zero skips its second derivatives.
    step: float
    #: Whether those differences go both ways, as they must where they give a whole Hessian.
    central: int
    #: The state of its cache: 0 if empty, 1 with results and 2 with derivatives too. After that
    #: come the values of the parameters for which the cache holds.
    at_known: int
    at_results: int
    at_adjoints: int


class GaussianRecord(Struct):
    """A constraint. Its precisions are matrices if it is ``correlated``, and else rows."""

    size: int
    indices: Integers
    centre: Reals
    #: The distance between the centres of two toys.
    centre_stride: int
    #: For a parameter below its centre, and above it.
    precision_below: Reals
    precision_above: Reals
    correlated: int


class ChannelRecord(Struct):
    """One likelihood's bins, in blocks, with parameters that are numbered within the channel.

    A block's rows in ``table`` are the data, two for each of its templates, and two for
    each of its shapes. It lists only those that are not zero there.
    """

    # The likelihood. Without routines, an external computes it, and the channel only gives
    # its Fisher information.
    value_routine: int
    gradient_routine: int
    options: Reals
    #: The distance between the options of two toys.
    options_stride: int
    #: 1 if the likelihood reads only sumw, and 2 if it reads sumw2 too.
    moments: int
    quadratic: int
    #: 1 if the likelihood allows for the MC's variance, and else 0; and the row with that variance.
    noisy: float
    variance_row: int

    # Groups of samples, for a likelihood that reads each.
    group_count: int
    #: For each template and then each external, its group or −1; and the same for each shape.
    groups: Integers
    shape_groups: Integers
    groups_have_shapes: int
    #: Whether the likelihood is smooth where a group's yield passes through zero.
    groups_pass_zero: int

    # The table.
    bins: int
    blocks: int
    width: int
    table: Reals
    table_size: int
    #: The distance between the tables of two toys.
    table_stride: int
    #: Block b has the entries of ``listed_…`` from …_starts[b] up to …_starts[b + 1].
    template_starts: Integers
    listed_templates: Integers
    shape_starts: Integers
    listed_shapes: Integers
    #: For each fitted bin, its number among an external's results, and the factor on those.
    grid_bins: Integers
    data_scale: Reals

    # What parameters do to the templates.
    parameter_count: int
    templates: int
    #: Template j has the factors from factor_starts[j] up to factor_starts[j + 1].
    factors: ResponseRecord
    factor_starts: Integers
    #: The shapes are sorted by their parameters.
    shapes: ResponseRecord
    shape_count: int
    shape_templates: Integers
    #: For each template, its number among the term's morphs, or −1.
    template_morphs: Integers
    #: For each shape, its number among those of its template.
    shape_ranks: Integers

    # Scratch. A piece is a fixed run of blocks with sums of its own, so that no result depends
    # on the number of threads.
    pieces: int
    piece_size: int
    at_values: int
    at_scales: int
    #: A ``FactorState`` for each factor, and two ``Derivatives`` for each shape.
    at_factors: int
    at_shape_weights: int
    #: With morphs, the table at the present parameters.
    at_table: int
    at_pieces: int
    # Within a piece, after its value and its number of penalised bins: the adjoints summed
    # against each row, and the likelihood's work area.
    at_template_sums: int
    at_shape_sums: int
    at_work: int
    # For Hessians only.
    at_bin_gradients: int
    at_bin_hessians: int
    at_jacobian: int
    at_weighted: int
    at_directions: int
    at_panel: int
    at_by_scale: int


class TermRecord(Struct):
    """A channel within a problem."""

    channel: ChannelRecord
    #: For each of the channel's parameters, its index in z.
    indices: Integers
    #: Its sources that are not in the table. Their results are sumw and then sumw2.
    externals: ExternalRecord
    external_count: int
    #: The yields of its templates with Combine's morphing; see ``morphed``.
    morphs: ExternalRecord
    morph_count: int
    first_bin: int


class Plan(Struct):
    """A whole problem."""

    size: int
    stride: int
    terms: TermRecord
    term_count: int
    gaussians: GaussianRecord
    gaussian_count: int
    #: First the scale functions, then likelihoods of single events, then all terms' sources.
    #: The morphs come after those ``external_count``.
    externals: ExternalRecord
    function_count: int
    likelihood_count: int
    external_count: int
    morph_count: int
    at_shifted: int
    at_channel: int
    watch: Watch
    #: Whether threads share out a context's pieces. One callback has them do that, and the
    #: other waits for them after an error.
    uses_threads: int
    share_pieces: CallbackRecord
    dismiss_helpers: CallbackRecord
    # The kernel's own routines, and BLAS.
    sum_piece: int
    add_block_hessian: int
    chain_hessian: int
    finish_hessian: int
    linearise: int
    store_adjoints: int
    dgemm: int


class Context(Struct):
    """One channel during one request."""

    #: The channel's number of pieces, for Python to read when it shares them out.
    pieces: int
    plan: Plan
    request: Request
    term: TermRecord
    channel: ChannelRecord
    #: The table of this toy, at these parameters.
    table: Reals
    #: The scratch that the channel's offsets refer to.
    scratch: Reals


as_plan = cast_to(Plan)
as_context = cast_to(Context)
new_context = on_stack(Context)
