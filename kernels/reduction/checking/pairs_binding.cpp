// Binds the kernels with which a check goes through all pairs of rows. Each py_ function checks its
// arrays' shapes, and calls a kernel on them.

#include "core/array_views.hpp"
#include "reduction/checking/distance_ratios.hpp"
#include "reduction/checking/gram.hpp"
#include "reduction/checking/neighbourhoods.hpp"
#include "reduction/checking/pair_measures.hpp"

namespace lowdim {
namespace {

// A matrix, the numbers of some of its rows, and the first and the end of a run of its columns.
template <class T>
using RunFields = std::tuple<Array2<const T>, Array1<const int64_t>, size_t, size_t>;
// Inner products, and the RowTerms of their rows and of their columns.
using GramFields = std::tuple<Array2<double>, Array2<const double>, Array2<const double>>;
// Each pair's two rows, and room for the values and exponents of its sums.
using MeasureFields =
    std::tuple<Array1<const int64_t>, Array1<const int64_t>, Array2<double>, Array2<int32_t>>;

template <class T>
RowRuns<T> row_runs(const RunFields<T>& fields) {
    const auto& [matrix, numbers, first, end] = fields;
    require(first <= end && end <= matrix.shape(1));
    require_below(numbers, matrix.shape(0));
    return {matrix.data() + first, matrix.shape(1), numbers.data(), numbers.size(), end - first};
}

RowSquares row_squares(const Array2<double>& squares, size_t rows) {
    require(squares.shape(0) == 2 && squares.shape(1) == rows);
    return {view(squares)[0], view(squares)[1]};
}

// Adds a tile's inner products and both its sets of RowSquares to `sums`. An empty centre stands
// for zeros. With `in_double`, the working type is double rather than float. With `is_blank`, the
// inner products in `sums` are overwritten.
template <class T>
void py_add_gram(RunFields<T> first_fields, RunFields<T> second_fields, double scale,
                 Array1<const double> centre, bool is_symmetric, bool in_double, bool is_blank,
                 std::tuple<Array2<double>, Array2<double>, Array2<double>> sums) {
    const RowRuns<T> first = row_runs(first_fields);
    const RowRuns<T> second = row_runs(second_fields);
    const auto& [products, first_sums, second_sums] = sums;
    require(first.columns == second.columns && first.columns > 0);
    require(centre.size() == 0 || centre.size() == first.columns);
    require(products.shape(0) == first.rows && products.shape(1) == second.rows);
    const RowSquares first_squares = row_squares(first_sums, first.rows);
    const RowSquares second_squares = row_squares(second_sums, second.rows);
    const ScaleAndCentre scaling{scale, centre.size() ? centre.data() : nullptr};
    if (in_double)
        GramProduct<T, double>(first, second, scaling)
            .add_to(view(products), first_squares, second_squares, is_symmetric, is_blank);
    else
        GramProduct<T, float>(first, second, scaling)
            .add_to(view(products), first_squares, second_squares, is_symmetric, is_blank);
}

PairMeasures pair_measures(const MeasureFields& fields, size_t rows) {
    const auto& [first, second, values, exponents] = fields;
    require(second.size() == first.size());
    require(values.shape(0) == first.size() && values.shape(1) == pair_sums);
    require(exponents.shape(0) == first.size() && exponents.shape(1) == pair_sums);
    require_below(first, rows);
    require_below(second, rows);
    return {first.data(), second.data(), view(values), view(exponents)};
}

template <class T>
void py_measure_dense(RunFields<T> fields, bool has_angles, MeasureFields pairs) {
    const RowRuns<T> rows = row_runs(fields);
    const auto measure = has_angles ? measure_dense_pairs<true, T> : measure_dense_pairs<false, T>;
    measure(rows, pair_measures(pairs, rows.rows));
}

template <class T>
void py_measure_sparse(Csr<T> fields, bool has_angles, MeasureFields pairs) {
    const SparseRows<T> rows = view(fields);
    const auto measure =
        has_angles ? measure_sparse_pairs<true, T> : measure_sparse_pairs<false, T>;
    measure(rows, pair_measures(pairs, rows.rows));
}

RowTerms row_terms(const Array2<const double>& array, size_t rows) {
    require(array.shape(0) == 4 && array.shape(1) == rows);
    const Matrix<const double> terms = view(array);
    return {terms[0], terms[1], terms[2], terms[3]};
}

GramTile gram_tile(const GramFields& fields, const Array2<uint8_t>& flags) {
    const auto& [products, first, second] = fields;
    require(products.shape(0) == flags.shape(0) && products.shape(1) == flags.shape(1));
    require(flags.shape(1) > 0);
    return {view(products), row_terms(first, flags.shape(0)), row_terms(second, flags.shape(1))};
}

size_t py_screen_pairs(GramFields before, GramFields after, Array1<const double> limits,
                       size_t keep, bool is_diagonal,
                       std::tuple<Array1<int64_t>, int32_t, int32_t> histogram,
                       Array2<uint8_t> flags) {
    const auto& [counts, dropped_bits, first_bin] = histogram;
    require(limits.size() == 4 && counts.size() > 0 && keep > 0);
    return screen_pairs(gram_tile(before, flags), gram_tile(after, flags),
                        {limits(0), limits(1), limits(2), limits(3)}, keep, is_diagonal,
                        {counts.data(), int32_t(counts.size()), dropped_bits, first_bin},
                        view(flags));
}

// `metric` is the metric's place among l2, cosine and dot.
double py_compare_angles(GramFields before, GramFields after, size_t metric, double largest_so_far,
                         double tolerance, bool is_diagonal, Array2<uint8_t> flags) {
    constexpr std::array comparers = {compare_angles<Ranking::l2>, compare_angles<Ranking::cosine>,
                                      compare_angles<Ranking::dot>};
    return comparers.at(metric)(gram_tile(before, flags), gram_tile(after, flags), largest_so_far,
                                tolerance, is_diagonal, view(flags));
}

void py_keep_nearest(Array2<const double> keys, size_t first_row, size_t first_column,
                     std::tuple<Array2<double>, Array2<int64_t>, Array1<double>> lists) {
    const auto& [kept_keys, numbers, limits] = lists;
    const size_t n = limits.size();
    require(first_row < n && keys.shape(0) <= n - first_row);
    require(first_column < n && keys.shape(1) <= n - first_column);
    require(kept_keys.size() == n * NearestLists::size && numbers.size() == kept_keys.size());
    keep_nearest(view(keys), first_row, first_column,
                 {kept_keys.data(), numbers.data(), limits.data()});
}

}  // namespace

void bind_pairs(nb::module_& module) {
    define(module, "add_gram", py_add_gram<float>, py_add_gram<double>);
    define(module, "measure_pairs", py_measure_dense<float>, py_measure_dense<double>,
           py_measure_sparse<float>, py_measure_sparse<double>);
    define(module, "screen_pairs", py_screen_pairs);
    define(module, "compare_angles", py_compare_angles);
    define(module, "keep_nearest", py_keep_nearest);
}

}  // namespace lowdim
