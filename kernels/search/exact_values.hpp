// Exact values between a query and the original rows. Lower is better for every metric.
#pragma once

#include <stdexcept>
#include <vector>

#include "checking/distances.hpp"
#include "common/inner_products.hpp"
#include "common/xxh64.hpp"
#include "search/exact.hpp"

namespace lowdim {

enum class Metric { l2, cosine, dot };  // squared distance, 1 - cosine, minus the inner product

// A mapped array of a saved file, whose blocks are checked when first read. See container.py.
struct Seal {
    const uint8_t* data = nullptr;  // null if there is nothing to check
    size_t size = 0;
    const uint64_t* checksums = nullptr;
    uint8_t* is_checked = nullptr;
    uint64_t first_seed = 0;
    static constexpr size_t block_bytes = 1 << 16;

    void check(const void* from, size_t bytes) const {
        if (!data || bytes == 0) return;
        const size_t offset = static_cast<const uint8_t*>(from) - data;
        if (offset > size || bytes > size - offset) return;  // a row that was added later
        for (size_t block = offset / block_bytes; block * block_bytes < offset + bytes; ++block) {
            if (__atomic_load_n(is_checked + block, __ATOMIC_RELAXED)) continue;
            const size_t start = block * block_bytes;
            if (xxh64(data + start, std::min(block_bytes, size - start), first_seed + block) !=
                checksums[block])
                throw std::invalid_argument("checksum");
            __atomic_store_n(is_checked + block, 1, __ATOMIC_RELAXED);
        }
    }
};

inline double cosine_distance(double product, double row_square, double query_square) {
    if (row_square == 0 || query_square == 0) return 1;  // as in scikit-learn
    const double cosine = product / (std::sqrt(row_square) * std::sqrt(query_square));
    return std::min(2.0, std::max(0.0, 1 - cosine));
}

template <class T>
class DenseExact final : public Exact {
  public:
    DenseExact(Metric metric, TwoParts<T> rows, Seal seal, Matrix<const double> queries)
        : metric_(metric), rows_(rows), seal_(seal), queries_(queries) {
        for (size_t q = 0; q < queries.rows; ++q)
            squares_.push_back(dense_sums<false>(queries[q], queries[q], queries.columns).first);
    }

    void prefetch(size_t row) const override { rows_.prefetch(row); }

    double operator()(size_t query, size_t row) const override {
        const T* x = rows_[row];
        seal_.check(x, queries_.columns * sizeof(T));
        if (metric_ == Metric::l2)
            return dense_sums<true>(x, queries_[query], queries_.columns).first;
        const auto [product, square] = dense_sums<false>(x, queries_[query], queries_.columns);
        return metric_ == Metric::dot ? -product
                                      : cosine_distance(product, square, squares_[query]);
    }

  private:
    Metric metric_;
    TwoParts<T> rows_;
    Seal seal_;
    Matrix<const double> queries_;
    std::vector<double> squares_;
};

// Neither the rows nor the queries may repeat a column.
template <class T>
class SparseExact final : public Exact {
  public:
    SparseExact(Metric metric, SparseRows<T> first, SparseRows<T> added, Seal column_seal,
                Seal value_seal, SparseRows<double> queries)
        : metric_(metric),
          first_(first),
          added_(added),
          column_seal_(column_seal),
          value_seal_(value_seal),
          queries_(queries) {
        for (size_t q = 0; q < queries.rows; ++q) {
            // A mostly empty table makes the usual case, a miss, predictable.
            places_.emplace_back(8 * (queries.starts[q + 1] - queries.starts[q]));
            squares_.push_back(0);
            for (int64_t at = queries.starts[q]; at < queries.starts[q + 1]; ++at) {
                places_[q].add(queries.columns[at]);
                squares_[q] += queries.values[at] * queries.values[at];
            }
        }
    }

    void prefetch(size_t) const override {}

    double operator()(size_t query, size_t row) const override {
        const SparseRows<T>& rows = row < first_.rows ? first_ : added_;
        row -= row < first_.rows ? 0 : first_.rows;
        const size_t start = rows.starts[row], count = rows.starts[row + 1] - start;
        column_seal_.check(rows.columns + start, count * sizeof(int64_t));
        value_seal_.check(rows.values + start, count * sizeof(T));
        const double* query_values = queries_.values + queries_.starts[query];
        double product = 0, square = 0, gaps = 0, shared_square = 0;
        size_t shared = 0;
        for (size_t at = start; at < start + count; ++at) {
            const int64_t place = places_[query].find(rows.columns[at]);
            const double x = rows.values[at], y = place < 0 ? 0 : query_values[place];
            square += x * x;
            gaps += (x - y) * (x - y);
            if (place >= 0) product += x * y, shared_square += y * y, ++shared;
        }
        if (metric_ == Metric::dot) return -product;
        if (metric_ == Metric::cosine) return cosine_distance(product, square, squares_[query]);
        if (shared == places_[query].size()) return gaps;
        const double unshared = squares_[query] - shared_square;
        return gaps + (unshared > 1e-4 * shared_square
                           ? unshared
                           : unshared_square(query, rows.columns + start, count));
    }

  private:
    // Summed directly, for when the subtraction would cancel.
    double unshared_square(size_t query, const int64_t* columns, size_t count) const {
        double sum = 0;
        for (int64_t at = queries_.starts[query]; at < queries_.starts[query + 1]; ++at)
            if (!std::binary_search(columns, columns + count, queries_.columns[at]))
                sum += queries_.values[at] * queries_.values[at];
        return sum;
    }

    Metric metric_;
    SparseRows<T> first_, added_;
    Seal column_seal_, value_seal_;
    SparseRows<double> queries_;
    std::vector<ColumnNumbers> places_;
    std::vector<double> squares_;
};

}  // namespace lowdim
