#include "checking/byte_table_fields.hpp"
#include "checking/distance_ratios.hpp"
#include "checking/distances.hpp"
#include "checking/nearest_rows.hpp"
#include "checking/neighbourhoods.hpp"
#include "common/array_views.hpp"

namespace lowdim {
namespace {

// Inner products, both sets of squared lengths, and the relative error.
template <class T>
using GramFields = std::tuple<Array2<const T>, Array1<const T>, Array1<const T>, double>;
// Each pair's two rows, then room for its squared distance as value * 4^exponent.
using PairFields =
    std::tuple<Array1<const int64_t>, Array1<const int64_t>, Array1<double>, Array1<int32_t>>;

template <class T>
double largest(Array1<const T> values) {
    return largest_magnitude(values.data(), values.size());
}

PairList pair_list(const PairFields& fields, size_t first_rows, size_t second_rows) {
    const auto& [first, second, values, exponents] = fields;
    const size_t count = first.size();
    require(second.size() == count && values.size() == count && exponents.size() == count);
    require_below(first, first_rows);
    require_below(second, second_rows);
    return {first.data(), second.data(), count, values.data(), exponents.data()};
}

template <class T>
void array_distances(Array2<const T> a, Array2<const T> b, PairFields pairs) {
    require(a.shape(1) == b.shape(1));
    dense_distances(view(a), view(b), pair_list(pairs, a.shape(0), b.shape(0)));
}

template <class T>
void csr_distances(Csr<T> a, Csr<T> b, PairFields pairs) {
    const SparseRows<T> first = view(a), second = view(b);
    sparse_distances(first, second, pair_list(pairs, first.rows, second.rows));
}

template <class T, class Out>
void centre(Array2<const T> in, double scale, Array1<const double> middle, Array2<Out> out,
            Array1<Out> squares) {
    require(out.shape(0) == in.shape(0) && out.shape(1) == in.shape(1));
    require(middle.size() == in.shape(1) && squares.size() == in.shape(0));
    centre_rows(view(in), scale, middle.data(), view(out), squares.data());
}

template <class T, class Out>
void gram(Csr<T> a, Csr<T> b, double scale, Array2<Out> out) {
    const SparseRows<T> first = view(a), second = view(b);
    require(out.shape(0) == first.rows && out.shape(1) == second.rows);
    sparse_gram(first, second, scale, view(out));
}

template <class T>
GramTile<T> gram_tile(const GramFields<T>& fields, size_t rows, size_t columns) {
    const auto& [products, first_squares, second_squares, error] = fields;
    require(products.shape(0) == rows && products.shape(1) == columns);
    require(first_squares.size() == rows && second_squares.size() == columns);
    return {view(products), first_squares.data(), second_squares.data(), T(error)};
}

template <class T>
size_t screen(GramFields<T> before, GramFields<T> after, Array1<const T> marks, bool diagonal,
              std::tuple<Array1<int64_t>, int32_t, int32_t> histogram, Array2<uint8_t> unsure) {
    const auto& [counts, dropped_bits, first_bin] = histogram;
    require(marks.size() == 5 && counts.size() > 0);
    const size_t rows = unsure.shape(0), columns = unsure.shape(1);
    return screen_pairs(gram_tile(before, rows, columns), gram_tile(after, rows, columns),
                        Marks<T>{marks(0), marks(1), marks(2), marks(3), marks(4)}, diagonal,
                        {counts.data(), int32_t(counts.size()), dropped_bits, first_bin},
                        view(unsure));
}

// A Gram matrix; for each of its sides, the lengths above their inverses; and room for distances.
template <class T>
using SideFields = std::tuple<GramFields<T>, Array2<const T>, Array2<const T>, Array2<T>>;

template <class T>
TileSide<T> tile_side(const SideFields<T>& fields, size_t rows, size_t columns) {
    const auto& [products, first, second, distances] = fields;
    require(first.shape(0) == 2 && first.shape(1) == rows);
    require(second.shape(0) == 2 && second.shape(1) == columns);
    require(distances.shape(0) == rows && distances.shape(1) == columns);
    return {gram_tile(products, rows, columns),
            view(first)[0],
            view(first)[1],
            view(second)[0],
            view(second)[1],
            view(distances)};
}

template <class T>
double cosines(SideFields<T> before, SideFields<T> after, double record, double tolerance,
               bool diagonal, Array2<uint8_t> unsure) {
    const size_t rows = unsure.shape(0), columns = unsure.shape(1);
    require(columns > 0);
    return compare_cosines(tile_side(before, rows, columns), tile_side(after, rows, columns),
                           T(record), T(tolerance), diagonal, view(unsure));
}

template <class T>
void offer_tile(Array2<const T> keys, Array2<const T> others, size_t first_row, size_t first_column,
                Array2<float> kept_keys, Array2<float> kept_others, Array1<float> limits) {
    const size_t n = limits.size();
    require(keys.shape(0) == others.shape(0) && keys.shape(1) == others.shape(1));
    require(first_row <= n && keys.shape(0) <= n - first_row);
    require(first_column <= n && keys.shape(1) <= n - first_column);
    require(kept_keys.size() == n * NearestLists::size && kept_others.size() == kept_keys.size());
    const NearestLists lists{kept_keys.data(), kept_others.data(), limits.data()};
    keep_nearest(view(keys), view(others), first_row == first_column, lists.from(first_row),
                 lists.from(first_column));
}

template <class T>
void round_table(Array2<const T> rows, ByteTableFieldsOf<uint16_t, float> fields) {
    const auto table = byte_table_of(fields, rows.shape(1));
    require(table.rows == rows.shape(0));
    fill_byte_table(rows.data(), table);
}

void nearest(Array2<const float> rows, Array1<const float> own, Array2<const float> queries,
             ByteTableFields fields, Array2<double> values, Array2<int64_t> numbers) {
    const ByteTable table = byte_table_of(fields, rows.shape(1));
    require(own.size() == rows.shape(0) && queries.shape(1) == table.width && values.shape(1) > 0);
    require(queries.shape(0) == table.rows && values.shape(0) == table.rows);
    require(numbers.shape(0) == table.rows && numbers.shape(1) == values.shape(1));
    insert_nearest(view(rows), own.data(), view(queries), table, view(values), view(numbers));
}

}  // namespace

void bind_checking(nb::module_& module) {
    define(module, "largest_magnitude", largest<float>, largest<double>);
    define(module, "squared_distances", array_distances<float>, array_distances<double>,
           csr_distances<float>, csr_distances<double>);
    define(module, "centre_rows", centre<float, float>, centre<float, double>,
           centre<double, float>, centre<double, double>);
    define(module, "sparse_gram", gram<float, float>, gram<float, double>, gram<double, float>,
           gram<double, double>);
    define(module, "fill_byte_table", round_table<float>, round_table<double>);
    define(module, "insert_nearest", nearest);
    define(module, "compare_cosines", cosines<float>, cosines<double>);
    define(module, "keep_nearest", offer_tile<float>, offer_tile<double>);
    define(module, "screen_pairs", screen<float>, screen<double>);
}

}  // namespace lowdim
