"""The functions of the compiled kernels, which every instruction set's module has.

The headers in kernels/ say how each works, and the binding files what each tuple holds.
Arrays must be C-ordered and of exactly the expected type: nothing is converted.
"""

from typing import Any, TypeAlias, type_check_only

from typing_extensions import disjoint_base

from lowdim._core.types import Array

_Csr: TypeAlias = tuple[Array, Array, Array]  # row starts, columns, values
_HadamardMap: TypeAlias = tuple[int, int, int, Array]  # key, block, rounds, kept coordinates
_JoinedTile: TypeAlias = tuple[list[Array], int, int, int]  # parts, row, column, width
_SparseMap: TypeAlias = tuple[int, int, int]  # key, k, bands
_ByteTable: TypeAlias = tuple[int, float, Array, Array, Array]  # rows, scale, origin, panels, terms

@type_check_only
class _NanobindType(type):
    """The metaclass that nanobind gives to each class."""

def supported_isas() -> list[str]:
    """Return the instruction sets that this CPU can run, the narrowest first."""

# Projections
def fill_streams(key: int, columns: Array, out: Array, /) -> None:
    """Fill each row of `out` with the first words of its column's Philox stream."""

def normal_entries(key: int, columns: Array, first_row: int, scale: float, out: Array, /) -> None:
    """Write these columns of the Gaussian matrix, from `first_row` on, as rows of `out`."""

def sign_entries(key: int, columns: Array, first_row: int, scale: float, out: Array, /) -> None:
    """Write these columns of the sign matrix, from `first_row` on, as rows of `out`."""

def hadamard_project(
    map: _HadamardMap, rows: Array | _JoinedTile, first_column: int, out: Array, /
) -> None:
    """Project rows by a subsampled randomized Hadamard transform."""

def hadamard_adjoint(map: _HadamardMap, rows: Array, first_column: int, out: Array, /) -> None:
    """Multiply rows by the transpose of a subsampled randomized Hadamard transform."""

def hadamard_trials(first_key: int, rounds: int, blocks: Array, out: Array, /) -> None:
    """Write the sum of the randomly rotated blocks, with a new key for each row of `out`."""

def sparse_project(map: _SparseMap, rows: Array | _Csr, first_column: int, out: Array, /) -> None:
    """Project rows by a sparse Johnson-Lindenstrauss transform."""

def sparse_adjoint(map: _SparseMap, rows: Array, first_column: int, out: Array, /) -> None:
    """Multiply rows by the transpose of a sparse map."""

def add_rows_to_bands(map: _SparseMap, rows: Array, first_row: int, sums: Array, /) -> None:
    """Add to `sums` the unscaled product of a sparse map with rows of a tall matrix."""

def sparse_entries(map: _SparseMap, first_column: int, out: Array, /) -> None:
    """Write twice the row of each column's entry in each band, plus 1 if it is negative."""

def add_sampled_entries(
    rows: Array, columns: Array, weights: Array, left: Array, right: Array, out: Array, /
) -> None:
    """Add to each example's row of `out` weighted entries of its tokens' outer products."""

def multiply(rows: Array | _Csr, table: Array, out: Array, /) -> None:
    """Write the product of the rows and the table, summed in a fixed order."""

def count_nonzeros(rows: Array, counts: Array, /) -> None:
    """Write the number of non-zeros in each row."""

def list_nonzeros(rows: Array, columns: Array, values: Array, /) -> None:
    """Write the column and the value of each non-zero, row after row."""

def orthonormalize(rows: Array, /) -> None:
    """Make the rows orthonormal in place, by modified Gram-Schmidt."""

# Checking
def largest_magnitude(values: Array, /) -> float:
    """Return the largest absolute value, which is NaN or infinite if any value is."""

def squared_distances(a: Array | _Csr, b: Array | _Csr, pairs: tuple[Array, ...], /) -> None:
    """Write the squared distance of each listed pair, as a value and a power of 4."""

def centre_rows(rows: Array, scale: float, centre: Array, out: Array, squares: Array, /) -> None:
    """Write `rows * scale - centre`, and each new row's squared length."""

def sparse_gram(a: _Csr, b: _Csr, scale: float, out: Array, /) -> None:
    """Write the inner product of each row of `a` with each of `b`, both times `scale`."""

def fill_byte_table(rows: Array, table: _ByteTable, /) -> None:
    """Round rows to bytes, and write them to a table with the bounds on their errors."""

def insert_nearest(
    rows: Array, own: Array, queries: Array, table: _ByteTable, values: Array, numbers: Array, /
) -> None:
    """Insert rows into each query's list by squared distance plus the row's own term."""

_RowRuns: TypeAlias = tuple[Array, Array, int, int]  # matrix, rows, first and end column
_Gram: TypeAlias = tuple[Array, Array, Array]  # products, rows' terms, columns' terms
_NeighbourLists: TypeAlias = tuple[Array, Array, int, Array]  # values, numbers, first row, copies

def add_gram(
    first: _RowRuns,
    second: _RowRuns,
    scale: float,
    centre: Array,
    is_symmetric: bool,
    in_double: bool,
    is_blank: bool,
    sums: tuple[Array, Array, Array],
    /,
) -> None:
    """Add two sets of rows' inner products and squared lengths to `sums`.

    With `is_blank`, the inner products are overwritten.
    """

def measure_pairs(
    rows: _RowRuns | _Csr, has_angles: bool, pairs: tuple[Array, Array, Array, Array], /
) -> None:
    """Write the sums that give each listed pair's distance, and its cosine if asked."""

def screen_pairs(
    before: _Gram,
    after: _Gram,
    limits: Array,
    keep: int,
    is_diagonal: bool,
    histogram: tuple[Array, int, int],
    flags: Array,
    /,
) -> int:
    """Tally a tile's distance ratios, flag pairs to measure, and count the violations."""

def compare_angles(
    before: _Gram,
    after: _Gram,
    metric: int,
    largest_so_far: float,
    tolerance: float,
    is_diagonal: bool,
    flags: Array,
    /,
) -> float:
    """Turn a tile's products into ranking keys, and return the largest change in cosine."""

def keep_nearest(
    keys: Array, first_row: int, first_column: int, lists: tuple[Array, Array, Array], /
) -> None:
    """Offer each pair of a tile of keys to the neighbour lists of both its rows."""

def offer_by_distance(
    rows: Array, queries: Array, table: _ByteTable, lists: _NeighbourLists, /
) -> None:
    """Offer rows to each query's list of neighbours by Euclidean distance."""

def offer_by_cosine(
    rows: Array,
    row_factors: Array,
    queries: Array,
    query_factors: Array,
    table: _ByteTable,
    lists: _NeighbourLists,
    /,
) -> None:
    """Offer rows to each query's list of neighbours by 1 - cosine."""

def offer_by_product(
    rows: Array,
    row_factors: Array,
    queries: Array,
    query_factors: Array,
    table: _ByteTable,
    usual_factor: float,
    lists: _NeighbourLists,
    /,
) -> None:
    """Offer rows to each query's list of neighbours by negated inner product."""

# Hashes and checksums
def xxh64(data: Array, seed: int, /) -> int:
    """Return the XXH64 hash of some bytes."""

def hash_blocks(data: Array, block_bytes: int, seed: int, out: Array, /) -> None:
    """Write the checksum of each block, with `seed` plus the block's number as its seed."""

def check_blocks(stored: Any, data: Array, offsets: Array, size: int, /) -> None:
    """Raise CorruptionError if `size` bytes from any offset lie in a damaged block."""

def hash_integers(values: Array, out: Array, /) -> None:
    """Write the hash of each integer key."""

def hash_spans(text: Any, spans: Array, out: Array, /) -> None:
    """Write the hash of each span of a text."""

def hash_list(keys: list[Any], first: int, out: Array, /) -> int:
    """Hash the keys from `first` on, and return how many came before the first non-key."""

def pack_objects(keys: list[Any], first: int, chosen: Array, ends: Array, kinds: Array, /) -> bytes:
    """Return the chosen keys' joined bytes, and write each one's end and kind."""

def feature_columns(names: list[Any], out: Array, /) -> None:
    """Write each name's hashed column, or -1 if it is neither str nor bytes."""

# Files. A text is bytes, or an array of them.
_Dialect: TypeAlias = tuple[int, int, int]  # delimiter, decimal mark, quote or 0
_Problem: TypeAlias = tuple[int, int, int, int, int]  # kind, record, field, begin, end

def count_line_ends(text: Any, /) -> int:
    """Return the number of line endings, each of which is LF, CR LF or CR."""

def count_byte(text: Any, byte: int, /) -> int:
    """Return how often a byte occurs."""

def count_records(text: Any, dialect: _Dialect, more_follows: bool, /) -> tuple[int, int]:
    """Return the number of whole records that are not blank, and the bytes they take."""

def json_members(text: Any, /) -> Array:
    """Return, as bytes, where each member of a JSON list or object begins and ends."""

def survey_cells(text: Any, dialect: _Dialect, records: int, cells: int, /) -> bytes:
    """Return the first records' cells, packed as the C++ struct SurveyedCell."""

def parse_table(
    text: Any, dialect: _Dialect, roles: Array, numbers: Array, cells: Array, records: Array, /
) -> _Problem:
    """Parse delimited records into `numbers`, and locate the other columns' cells."""

def parse_lists(text: Any, spans: Array, out: Array, /) -> _Problem:
    """Parse the list of numbers in each span into a row of `out`."""

def parse_svmlight(
    text: Any, starts: Array, columns: Array, values: Array, notes: Array, /
) -> tuple[int, _Problem]:
    """Parse SVMlight lines into a CSR matrix, and return its rows and any problem."""

def line_spans(text: Any, /) -> Array:
    """Return, as bytes, where each line begins and ends."""

def word_columns(text: Any, starts: Array, columns: Array, /) -> int:
    """Write each word's hashed column and each line's start, and count the lines."""

# Clustering
def assign_dense(
    rows: Array,
    centres: Array,
    table: _ByteTable,
    nearest: Array,
    distances: Array,
    margins: Array,
    /,
) -> None:
    """Write each dense row's nearest centres, and its squared distance to the first."""

def seed_gains(
    rows: Array, table: _ByteTable, weights: Array, nearest: Array, gains: Array, /
) -> None:
    """Add to `gains` how far each candidate seed would lower the cost of k-means."""

def assign_sparse(
    rows: _Csr, centres: Array, squares: Array, nearest: Array, distances: Array, /
) -> None:
    """Write each sparse row's nearest centre, and its squared distance to it."""

def sweep_dense(
    rows: Array,
    members: Array,
    candidates: Array,
    weights: Array,
    labels: Array,
    sums: Array,
    sizes: Array,
    centres: Array,
    /,
) -> float:
    """Move dense rows by Hartigan's method, and return how far the cost fell."""

def sweep_sparse(
    rows: _Csr,
    row_squares: Array,
    weights: Array,
    labels: Array,
    sums: Array,
    squares: Array,
    sizes: Array,
    /,
) -> float:
    """Move sparse rows by Hartigan's method, and return how far the cost fell."""

def add_to_clusters(
    rows: Array, members: Array, labels: Array, weights: Array, first: int, end: int, sums: Array, /
) -> None:
    """Add weighted rows to their clusters' sums, in the columns from `first` to `end`."""

# Fitting
def gap_products(points: Array, motion: Array, i: Array, j: Array, out: Array, /) -> None:
    """Write p.m and m.m for each pair whose points differ by p and motions by m."""

def scatter_product(rows: Any, vectors: Array, first: int, out: Array, /) -> None:
    """Write A'A times up to 16 columns of `vectors`, for the sparse rows A."""

def ratio_ranges(
    products: Array,
    row_squares: Array,
    column_squares: Array,
    inverses: Array,
    ranges: Array,
    places: Array,
    /,
) -> None:
    """Write each row's least and greatest distance ratio, and their columns."""

def add_narrow_inner_products(blocks: Array, first: int, run: Array, out: Array, /) -> None:
    """Add Q' @ run to `out`, where Q is the blocks side by side, in their rows from `first` on."""

def add_narrow_combinations(blocks: Array, first: int, coordinates: Array, out: Array, /) -> None:
    """Add Q @ coordinates to `out`, where Q is as in `add_narrow_inner_products`."""

def rounded_scatter(
    rows: Array, origin: Array, states: Array, products: Array, totals: Array, /
) -> None:
    """Add the scatter matrix of rows - origin, rounded to bytes at random, and column totals."""

def centred_product(rows: Array, origin: Array, table: Array, shift: Array, out: Array, /) -> None:
    """Write (rows - origin) @ table - shift."""

# Search. Objects are read by the names of their attributes, as
# kernels/store/search/segment_fields.hpp shows.
@disjoint_base
class BoundSegment(metaclass=_NanobindType):
    """A segment whose arrays have been read once, ready to be searched."""
    def __init__(self, segment: Any, /) -> None: ...

@disjoint_base
class BoundTexts(metaclass=_NanobindType):
    """The texts of some ids, whose arrays have been read once."""
    def __init__(self, ids: Any, /) -> None: ...
    def at(self, slots: Array, /) -> list[bytes]:
        """Return the text in each slot."""

@disjoint_base
class Searcher(metaclass=_NanobindType):
    """A search over all the segments of a snapshot."""
    def __init__(self, parts: list[Any], bounds: tuple[Any, ...], /) -> None: ...
    def nearest(
        self, queries: Any, count: int, most_queries: int, may_walk: bool, threads: int, /
    ) -> tuple[Array, Array] | None:
        """Return a few dense queries' values and rows, or None if they need converting."""
    def find(self, queries: Any, params: Any, trial: Any, /) -> tuple[Array, Array, Array, int]:
        """Return all values and rows, each query's count, and the rows measured."""

@disjoint_base
class GraphBuilder(metaclass=_NanobindType):
    """The steps that build a neighbour graph on some nodes."""
    def __init__(self, nodes: Any, /) -> None: ...
    def encode(self, rotated: Array, tails: Array, out: Array, /) -> None:
        """Write each node's code."""
    def partition(self, seed: int, leaf_size: int, order: Array, /) -> Array:
        """Order the nodes by the leaves of a random tree, and return the leaves' ends."""
    def join_leaves(self, order: Array, edges: Array, offered: int, lists: Array, /) -> None:
        """Offer each node's list the nearest nodes of its leaf."""
    def refine(self, edges: Array, first: int, end: int, beam: int, lists: Array, /) -> None:
        """Replace some nodes' lists with what a walk from each finds."""
    def add_reverse_edges(self, before: Array, first: int, end: int, edges: Array, /) -> None:
        """Give some nodes the reverse of each edge to them, while they have room."""
    def reverse(self, lists: Array, depth: int, first: int, end: int, out: Array, /) -> None:
        """Write, for some nodes, the nearest of those that list them."""
    def prune(
        self,
        lists: Array,
        reverse: Array,
        first: int,
        end: int,
        slack: float,
        degree: int,
        out: Array,
        /,
    ) -> None:
        """Choose some nodes' edges from their lists, by Vamana's rule."""
    def connect(self, lists: Array, edges: Array, entries: Array, /) -> Array:
        """Make every node reachable, and return the entry points."""
    def renumber(self, edges: Array, numbers: Array, first: int, end: int, out: Array, /) -> None:
        """Copy some nodes' edges under the nodes' new numbers."""

def encode_bits(
    quantizer: Any,
    rows: Array,
    added: Array,
    errors: tuple[float, float],
    bits: Array,
    factors: Array,
    /,
) -> None:
    """Write each row's one-bit code and the factors of its estimates."""

def rotate_rows(quantizer: Any, rows: Array, /) -> tuple[Array, Array, Array]:
    """Return the rotated rows, their squared lengths, and their products with the centre."""

def gather_codes(codes: Any, rows: Array, bits: Array, factors: Array, /) -> None:
    """Copy the chosen rows' one-bit codes and factors together."""

# Each row's neighbours in k-means cells.
_RowArrays: TypeAlias = tuple[Array, bool, Array, int]  # stored, is cosine, rounded, bits
_CellArrays: TypeAlias = tuple[Array, Array, Array]  # panels, their slots, each cell's first panel
_GraphArrays: TypeAlias = tuple[Array, Array, Array, Array]  # candidates, edges, labels, probed
_Work: TypeAlias = tuple[int, int]  # the pairs that were estimated, and that were measured

def rounded_panel_rows() -> int:
    """Return the number of rounded rows in a panel, which depends on the instruction set."""

def round_rows(
    rows: Array, is_cosine: bool, scale: float, centre: Array, bits: int, out: Array, /
) -> None:
    """Write each row * scale - centre as 8-bit or 16-bit integers, with its step and length."""

def fill_panels(rounded: Array, bits: int, numbers: Array, panels: Array, /) -> None:
    """Write the listed rounded rows to panels, transposed. A negative number is padding."""

def estimate_distances(rounded: Array, bits: int, panels: Array, out: Array, /) -> None:
    """Write the squared distance from each rounded row to each row of the panels."""

def search_cells(
    rows: _RowArrays,
    cells: _CellArrays,
    queries: Array,
    gaps: Array,
    margin: float,
    values: Array,
    slots: Array,
    /,
) -> _Work:
    """Write each query's nearest other rows in the cells that it probes."""

def cell_candidates(
    rows: _RowArrays,
    cells: _CellArrays,
    queries: Array,
    gaps: Array,
    margin: float,
    count: int,
    candidates: Array,
    probed: Array,
    /,
) -> _Work:
    """Write the rows that may be among each query's nearest, and the cells that it probed."""

def add_reverse_edges(targets: Array, first: int, end: int, edges: Array, /) -> None:
    """Give the rows from `first` to `end` the reverse of each edge that leads to them."""

def walk_from_rows(
    rows: _RowArrays,
    graph: _GraphArrays,
    queries: Array,
    margin: float,
    values: Array,
    slots: Array,
    /,
) -> _Work:
    """Write the nearest other rows that a walk from each query finds."""

# Sketches. Integer weights and counters are passed as uint64.
_Row: TypeAlias = tuple[int, int, bool]  # salt, width, whether keys have signs

def sketch_slots(row: _Row, hashes: Array, out: Array, /) -> None:
    """Write twice each key's bucket, plus 1 if it counts negatively."""

def add_to_rows(
    rows: list[_Row], keys: Array, form: int, weights: Array, counters: Array, /
) -> None:
    """Add each key's weight to its bucket in every row of a sketch."""

def sum_repeats(hashes: Array, weights: Array, firsts: Array, sums: Array, /) -> int:
    """Sum the weights of most repeated keys, and return the number of sums."""

def number_hashes(hashes: Array, numbers: Array, firsts: Array, /) -> int:
    """Number the distinct hashes in order of appearance, and return how many there are."""

def spell_keys(
    text: Any, spans: Array, kinds: Array, hashes: Array, longest: int, prefix: int, out: Array, /
) -> None:
    """Write each key as the string of bits that a sketch of heavy hitters counts."""

def add_spellings(
    row: _Row, hashes: Array, weights: Array, spellings: Array, buckets: Array, /
) -> None:
    """Add each key's weight to its bucket's total and to the counters of its set bits."""

def unpack_keys(text: Any, spans: Array, kinds: Array, /) -> list[bytes | int]:
    """Return the bytes and integers that some encoded keys stand for."""

def sum_by_bucket(hashes: Array, weights: Array, sums: Array, /) -> None:
    """Add each weight to the sum of its key's bucket."""

def sum_by_key(
    hashes: Array, weights: Array, is_chosen: Array, table: Array, firsts: Array, sums: Array, /
) -> int:
    """Sum the weights of each distinct key in a chosen bucket, and return the number of sums."""

@disjoint_base
class UpdateBuffer(metaclass=_NanobindType):
    """The updates of one key each that a sketch has yet to apply."""

    is_open: bool
    def __init__(self, capacity: int, keeps_keys: bool) -> None: ...
    def __len__(self) -> int: ...
    def allow(self, allowance: int, negatives: bool, fractions: bool) -> None:
        """Set which weights are accepted from now on."""
    def add(self, key: object, weight: object, /) -> bool:
        """Store one key's update if it cannot fail, and return whether it was stored."""
    def copy(self) -> UpdateBuffer:
        """Return a buffer with the same updates and settings."""
    def sums(self) -> tuple[int, float]:
        """Return the sum of the whole weights, and that of the fractional ones."""
    def contents(self) -> tuple[tuple[bytes, bytes], tuple[bytes, bytes]]:
        """Return the records and the keys' bytes, for whole weights and for fractional ones."""
    def flush_to_rows(self, rows: list[_Row], counters: Array, /) -> None:
        """Move the updates whose weights have the counters' type into the rows."""
    def flush_to_heavy_hitters(
        self,
        confirming_rows: list[_Row],
        decoding_rows: list[_Row],
        longest: int,
        prefix: int,
        counters: Array,
        /,
    ) -> None:
        """Move the updates whose weights have the counters' type into both kinds of row."""

# Similarity
def set_sizes(sets: list[Any], sizes: Array, /) -> bool:
    """Write each set's size, and return whether all are lists, tuples, sets or frozensets."""

def minhash(salt: int, sets: tuple[Array, Array], out: Array, /) -> None:
    """Write each set's MinHash signature."""

def minhash_lists(salt: int, lists: list[Any], starts: Array, out: Array, /) -> int:
    """Write each list's signature, and return how many keys came before any non-key."""

def shingles(
    text: Any,
    spans: Array,
    length: int,
    by_character: bool,
    as_sets: bool,
    ends: Array,
    digests: Array,
    /,
) -> Array:
    """Return, as bytes, all the texts' shingle hashes, and write each text's end and hash."""

def band_keys(signatures: Array, per_band: int, out: Array, /) -> None:
    """Write the key of each band of each MinHash or SimHash signature."""

def mark_sets(sets: tuple[Array, Array], marks: Array, /) -> None:
    """Write each set's fingerprint, in which each element flips one bit."""

def count_elements(elements: Array, spans: Array, counts: Array, /) -> None:
    """Add the elements of some sets to a table of rough counts."""

def rarest_elements(
    elements: Array, spans: Array, counts: Array, places: Array, out: Array, /
) -> None:
    """Write the top halves of each set's rarest elements to its span of `out`."""

def check_band(
    band: tuple[Array, Array, Array, Array],
    items: tuple[Any, ...],
    threshold: float,
    parents: tuple[Array | None],
    /,
) -> Array:
    """Return, as bytes, a band's similar pairs; or, given parents, join their groups."""

def check_across(
    band: tuple[Array, Array, Array, Array], items: Any, threshold: float, boundary: int, /
) -> Array:
    """Return, as bytes, a band's similar pairs that have a row on each side of `boundary`."""

def minhash_texts(salt: int, starts: Array, text: Array, offsets: Array, out: Array, /) -> None:
    """Write the signature of each set of text keys, which lie between consecutive offsets."""

def shingles_in_form(
    texts: tuple[Any, Array],
    rule: tuple[int, bool, Array],
    form: int,
    as_sets: bool,
    ends: Array,
    /,
) -> Array:
    """Return, as bytes, the texts' shingles in one form of punctuation, and write their ends."""

def find_contained(
    texts: tuple[Any, Array], rule: tuple[int, bool, Array], indexes: list[Any], threshold: float, /
) -> Array:
    """Return, as bytes, each pair of a text and a short set that it contains in some form."""

def keep_rows(
    members: Array,
    starts: Array,
    keys: Array,
    marks: Array,
    items: tuple[Any, ...],
    threshold: float,
    is_kept: Array,
    /,
) -> None:
    """Clear the flag of each row that is similar to an earlier row that is kept."""

# Compression
_CodeLayout: TypeAlias = tuple[Array, Array, int, int]  # edges, runs, path start, bytes

def trellis_encode(
    layout: _CodeLayout,
    header: tuple[int, ...],
    has_bits: Array,
    usual_sines: Array,
    residuals: tuple[Array, ...],
    rounding: float,
    codes: Array,
    errors: Array,
    /,
) -> None:
    """Write each row's trellis code, and its error as a share of its length."""

def trellis_decode(
    layout: _CodeLayout, codes: Array, lengths: Array, out: Array, scales: Array, /
) -> None:
    """Write each code's levels, with each group scaled to its given length."""

def residuals(
    rows: Array,
    centres: Array,
    units: Array,
    labels: Array,
    directions: Array,
    lengths: Array,
    alongs: Array,
    /,
) -> None:
    """Write the direction and the length of each row less its centre."""

def place_rows(rows: Array, moves: tuple[Array, ...], excess: Array, /) -> None:
    """Turn each row of levels into `anchor + length * (levels + shift * unit)`."""

def multiply_panels(rows: Array, panels: Array, out: Array, /) -> None:
    """Multiply rows by a matrix in panels, so that no row depends on the others."""

def multiply_integer_panels(rows: Array, panels: Array, out: Array, /) -> None:
    """Multiply unit rows by an orthogonal matrix in panels, in 16-bit fixed point."""

def choose_centres(
    rows: Array,
    centres: Array,
    table: _ByteTable,
    factors: Array,
    labels: Array,
    distances: Array,
    /,
) -> None:
    """Write each row's nearest centre, or rarely one that is almost as near."""

def offer_codes(
    layout: _CodeLayout,
    points: tuple[Array, ...],
    is_distance: bool,
    queries: Array,
    table: _ByteTable,
    lists: _NeighbourLists,
    /,
) -> None:
    """Offer codes to each query's list of neighbours by their estimates."""

# Metadata. Intervals follow a key's number, and whether to look in its field and in its items.
@disjoint_base
class Intervals(metaclass=_NanobindType):
    """The values that a filter accepts, as intervals of each type."""
    def __init__(self) -> None: ...
    def add_numbers(self, kind: int, least: list[int], most: list[int], /) -> None:
        """Accept the integers of one type that lie in these intervals."""
    def add_floats(self, least: list[float], most: list[float], /) -> None:
        """Accept the floats that lie in these intervals."""
    def add_texts(self, least: bytes, end: bytes | None, /) -> None:
        """Accept the texts from `least` up to `end`. Calls must be in ascending order."""

@disjoint_base
class BoundEntries(metaclass=_NanobindType):
    """A segment's metadata entries, whose arrays have been read once."""
    def __init__(self, entries: Any, /) -> None: ...
    def rows(self, slots: Array, /) -> list[dict[str, Any]]:
        """Return each row's metadata as a dict."""
    def values(self, entries: Array, /) -> list[Any]:
        """Return the values of some entries, which are neither lists nor dicts."""
    def measure_texts(self, entries: Array, sizes: Array, /) -> None:
        """Write the size in bytes of each entry's text."""
    def copy_texts(self, entries: Array, offsets: Array, target: Array, /) -> None:
        """Copy each entry's text to its offset in `target`."""
    def keep_accepted(
        self, key: int, field: bool, items: bool, intervals: Intervals, bits: Array, /
    ) -> None:
        """Clear the bit of each row that has no accepted value under the key."""
    def index(self, entries: Array, tags: Array, slots: Array, /) -> tuple[Array, ...]:
        """Return the arrays of an index of these entries' values."""

@disjoint_base
class BoundIndex(metaclass=_NanobindType):
    """An index of metadata values, whose arrays have been read once."""
    def __init__(self, index: Any, entries: BoundEntries, /) -> None: ...
    def count(self, key: int, field: bool, items: bool, intervals: Intervals, /) -> int:
        """Return the number of indexed values under the key that are accepted."""
    def rows(self, key: int, field: bool, items: bool, intervals: Intervals, /) -> Array:
        """Return a bitmap of the rows that have an accepted value under the key."""

def count_bits(bits: Array, /) -> int:
    """Return the number of bits that are set in a bitmap."""

def slots_of_bits(bits: Array, /) -> Array:
    """Return the positions of the bits that are set."""

def assign_bits(bits: Array, slots: Array, value: bool, /) -> None:
    """Set or clear the bits at these positions."""

# Text
@disjoint_base
class LivingTerms(metaclass=_NanobindType):
    """A segment's index of terms, with the rows that have not been deleted."""
    def __init__(self, terms: Any, alive: Array | None, /) -> None: ...
    def rows_with(self, term: bytes, /) -> Array:
        """Return a bitmap of the rows that have a term, deleted or not."""

def split_words(text: bytes, roles: Array, /) -> list[str]:
    """Return a text's words, given each character's role."""

def number_words(texts: list[bytes], roles: Array, /) -> tuple[list[str], Array, Array]:
    """Return the texts' distinct words, each word's number, and each text's start."""

def invert_terms(terms: Array, lengths: Array, count: int, /) -> tuple[Array, ...]:
    """Return the arrays of an inverted index, given each row's terms in turn."""

def best_by_bm25(
    segments: list[LivingTerms], bitmaps: list[Any], terms: list[bytes], count: int, /
) -> tuple[Array, Array]:
    """Return the BM25 scores and the positions of the best rows of all the segments."""
