// The steps of Lloyd's method for k-means, and of its seeding: assigning each row to its nearest
// centre, scoring candidate seeds, and summing each cluster's rows.
//
// Dense rows are compared with the centres by products of bytes (byte_products.hpp), which give a
// lower bound on each distance. Only the centres that those bounds cannot rule out are measured
// exactly, so the nearest is exact.
#pragma once

#include <vector>

#include "reduction/checking/byte_products.hpp"

namespace lowdim {

// The arrays that an assignment of rows to centres fills.
struct Assignments {
    Matrix<int32_t> nearest;  // each row's closest centres, the very closest first
    double* distances;        // each row's squared distance to its closest centre
};

// Writes the places of the `lowest_count` lowest scores, the lowest first. Ties go to the lower
// place. The scores are padded with infinities, and `minima` has the least score in each lane.
inline void list_lowest(const float* scores, size_t count, Vector<float> minima, int32_t* places,
                        size_t lowest_count) {
    // If `lowest_count` lanes have minima up to a limit, so many scores are within it, and few
    // more.
    float limit = INFINITY;
    for (size_t lane = 0; lane < lanes<float>; ++lane) {
        const size_t as_low =
            __builtin_popcountll(lanes_not_above(minima, broadcast(minima[lane])));
        limit = std::min(limit, as_low >= lowest_count ? minima[lane] : INFINITY);
    }
    size_t listed = 0;
    for (size_t at = 0; at < count; at += lanes<float>) {
        for_each_bit(lanes_not_above(load(scores + at), broadcast(limit)), [&](size_t lane) {
            const float score = scores[at + lane];
            if (listed == lowest_count && !(score < scores[places[lowest_count - 1]])) return;
            if (listed < lowest_count) ++listed;
            size_t rank = listed - 1;
            for (; rank > 0 && score < scores[places[rank - 1]]; --rank)
                places[rank] = places[rank - 1];
            places[rank] = int32_t(at + lane);
        });
    }
}

// Requests the start of a row from memory, if there is such a row.
template <class T>
LOWDIM_INLINE void prefetch_row(Matrix<const T> rows, size_t row) {
    if (row >= rows.rows) return;
    constexpr size_t most_bytes = 4096;
    const size_t count = std::min(rows.columns, most_bytes / sizeof(T));
    for (size_t at = 0; at < count; at += cache_line / sizeof(T))
        __builtin_prefetch(rows[row] + at, 0, 2);
}

// Finds each row's nearest centre exactly, and the next nearest roughly. `table` holds the centres.
// `margins` gets about how much further, in squared distance, each row's second candidate is than
// its first.
template <class T>
void assign_dense(Matrix<const T> rows, Matrix<const T> centres, const ByteTable& table,
                  Assignments out, double* margins) {
    Scratch<float> estimates(table.padded_rows());     // a row's estimated distance to each centre
    Scratch<float> lower_bounds(table.padded_rows());  // a lower bound on each of those distances
    Scratch<float> floors(
        table.padded_rows());  // infinite in the padding, so that it is never nearest
    for (size_t c = 0; c < table.padded_rows(); ++c)
        floors[c] = c < centres.rows ? -INFINITY : INFINITY;
    const auto row_at = [&](size_t row) { return rows[row]; };
    const auto assign_row = [&](size_t row, RoundedRow rounded, const float* products) {
        prefetch_row(rows, row + byte_tile_rows);
        Vector<float> minima = broadcast<float>(INFINITY);
        const ByteTable table_copy = table;  // This copy stays in registers despite the stores.
        for (size_t at = 0; at < table_copy.rows; at += lanes<float>) {
            const Vector<float> floor = load(&floors[at]);
            const Vector<float> distance = table_copy.distances(rounded, at, products);
            const Vector<float> estimate = greater(distance, floor);
            minima = lesser(estimate, minima);
            store(&estimates[at], estimate);
            store(&lower_bounds[at],
                  greater(distance - table_copy.distance_errors(rounded, at), floor));
        }
        int32_t* nearest = out.nearest[row];
        list_lowest(estimates.data(), centres.rows, minima, nearest, out.nearest.columns);
        const size_t second = nearest[out.nearest.columns > 1 ? 1 : 0];
        const double margin = estimates[second] - estimates[nearest[0]];
        margins[row] = margin > 0 ? margin / table.scale / table.scale : 0;

        // The first candidate is measured, and then every centre whose bound is not above the
        // best so far.
        const auto exact_distance = [&](size_t c) {
            return squared_distance(rows[row], centres[c], rows.columns);
        };
        const size_t first = nearest[0];
        size_t best = first;
        SquaredDistance least = exact_distance(first);
        const auto scaled_least = [&] {
            return broadcast(float(least.times_square_of(table.scale)));
        };
        Vector<float> limit = scaled_least();
        for (size_t at = 0; at < centres.rows; at += lanes<float>) {
            for_each_bit(lanes_not_above(load(&lower_bounds[at]), limit), [&](size_t lane) {
                const size_t c = at + lane;
                if (c == first || c >= centres.rows) return;
                const SquaredDistance distance = exact_distance(c);
                if (distance < least || (!(least < distance) && c < best)) {
                    least = distance;
                    best = c;
                    limit = scaled_least();
                }
            });
        }
        std::replace(nearest, nearest + out.nearest.columns, int32_t(best), int32_t(first));
        nearest[0] = int32_t(best);
        out.distances[row] = least.times_square_of(1);
    };
    scan_byte_products(rows.rows, row_at, table, assign_row);
}

// Scores candidate seeds, as greedy k-means++ does. Each row of the table is a candidate, and
// `gains` has added to it how far it would lower the rows' weighted squared distances. `nearest`
// holds each row's squared distance to the seeds so far.
inline void add_seed_gains(Matrix<const float> rows, const ByteTable& table, const double* weights,
                           const double* nearest, float* gains) {
    const auto row_at = [&](size_t row) { return rows[row]; };
    const auto add_gains = [&](size_t row, RoundedRow rounded, const float* products) {
        const float weight = float(weights[row]);
        const float before = float(nearest[row]);
        for (size_t at = 0; at < table.rows; at += lanes<float>) {
            const Vector<float> after =
                greater(table.distances(rounded, at, products), Vector<float>{});
            store(gains + at, load(gains + at) + weight * greater(before - after, Vector<float>{}));
        }
    };
    scan_byte_products(rows.rows, row_at, table, add_gains);
}

// Finds each sparse row's nearest centre, from |x - c|^2 = |c|^2 + sum(x (x - 2 c)) over the row's
// entries. `centres` has a row for each column of the data. No row may repeat a column.
template <class T>
void assign_sparse(SparseRows<T> rows, Matrix<const T> centres, const double* centre_squares,
                   Assignments out) {
    constexpr int64_t entries_ahead = 8;  // how far prefetching runs ahead
    std::vector<double> scores(centres.columns);
    const int64_t last_entry = rows.starts[rows.rows] - 1;
    for (size_t row = 0; row < rows.rows; ++row) {
        std::copy_n(centre_squares, centres.columns, scores.begin());
        for (int64_t at = rows.starts[row]; at < rows.starts[row + 1]; ++at) {
            const T* ahead = centres[rows.columns[std::min(at + entries_ahead, last_entry)]];
            __builtin_prefetch(ahead);
            __builtin_prefetch(ahead + centres.columns - 1);
            const double value = rows.values[at];
            const T* centre = centres[rows.columns[at]];
            for (size_t c = 0; c < centres.columns; ++c)
                scores[c] += value * (value - 2.0 * centre[c]);
        }
        const auto best = std::min_element(scores.begin(), scores.end());
        out.nearest[row][0] = int32_t(best - scores.begin());
        out.distances[row] = std::max(0.0, *best);
    }
}

// Adds weights[i] times row members[i] to the sum of cluster labels[i], in a run of columns.
template <class T>
void add_to_clusters(Matrix<const T> rows, const int64_t* members, const int32_t* labels,
                     const double* weights, size_t count, size_t first_column, size_t end_column,
                     Matrix<double> sums) {
    for (size_t i = 0; i < count; ++i) {
        const T* from = rows[members[i]];
        double* __restrict to = sums[labels[i]];
        for (size_t c = first_column; c < end_column; ++c) to[c] += weights[i] * from[c];
    }
}

}  // namespace lowdim
