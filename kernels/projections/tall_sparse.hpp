// A sparse map times a tall matrix, whose rows are read once and in order.
#pragma once

#include "projections/sparse.hpp"

namespace lowdim {

// Adds each row of `in`, with its sign and unscaled, to one row of `sums` in each band.
template <class T>
void add_rows_to_bands(const SparseMap& map, Matrix<const T> in, uint64_t first_row,
                       Matrix<T> sums) {
    // The bands take turns at a run of rows that stays in the cache, as one band's sums then do.
    constexpr size_t run_bytes = size_t{1} << 21, most_entries = size_t{1} << 16;
    const size_t fitting = std::min(run_bytes / (in.columns * sizeof(T)), most_entries / map.bands);
    const size_t step = std::max(philox_batch, fitting), width = in.columns;
    Scratch<uint32_t> slots(step * map.bands);
    for (size_t first = 0; first < in.rows; first += step) {
        const Matrix<uint32_t> entries{slots.data(), std::min(step, in.rows - first), map.bands};
        sparse_entries(map, first_row + first, entries);
        for (size_t band = 0; band < map.bands; ++band) {
            for (size_t row = 0; row < entries.rows; ++row) {
                const uint32_t slot = entries[row][band];
                const T sign = T(1 - 2 * int(slot & 1));
                const T* __restrict from = in[first + row];
                T* __restrict to = sums[slot / 2];
                for (size_t i = 0; i < width; ++i) to[i] += sign * from[i];
            }
        }
    }
}

}  // namespace lowdim
