// Sorts a tile of pairs into those whose ratio the Gram matrices settle, and the rest.
#pragma once

#include <cmath>
#include <limits>

#include "common/buffers.hpp"

namespace lowdim {

// Inner products between two sets of rows. A squared distance worked out from them is off by at
// most relative_error times the sum of the two squared lengths.
template <class T>
struct GramTile {
    Matrix<const T> products;
    const T* first_squares;
    const T* second_squares;
    T relative_error;
};

// All are ratios of squared distances, in the units of the tiles.
template <class T>
struct Marks {
    T allowed_low, allowed_high;  // a pair outside these is a violation
    T record_low, record_high;    // a pair outside these may be among the worst
    T tolerance;                  // the share by which it must beat a record to count
};

// Bins are the top bits of a float, so they are evenly spaced within each octave.
struct Histogram {
    int64_t* counts;
    int32_t size;
    int32_t dropped_bits;
    int32_t first_bin;
};

// Flags in `unsure` the pairs that need an exact distance. Adds the others to the histogram and
// returns how many of them are violations. A diagonal tile covers only the pairs above it.
template <class T>
size_t screen_pairs(GramTile<T> before, GramTile<T> after, Marks<T> marks, bool diagonal,
                    Histogram histogram, Matrix<uint8_t> unsure) {
    // Covers whatever underflowed on the way.
    constexpr T least_error = sizeof(T) == 4 ? T(0x1p-80) : T(0x1p-700);
    const T record_low = marks.record_low * (1 - marks.tolerance);
    const T record_high = marks.record_high * (1 + marks.tolerance);
    const size_t columns = unsure.columns;
    Scratch<int32_t> bin_memory(columns);
    Scratch<uint32_t> counts(histogram.size + 1);  // the last takes the unsure pairs
    size_t violations = 0;
    for (size_t i = 0; i < unsure.rows; ++i) {
        const size_t first = diagonal ? std::min(i + 1, columns) : 0;
        const T *x_products = before.products[i], x_square = before.first_squares[i];
        const T *y_products = after.products[i], y_square = after.first_squares[i];
        int32_t* __restrict bins = bin_memory.data();
        uint32_t row_violations = 0;
        for (size_t j = first; j < columns; ++j) {
            const T x_squares = x_square + before.second_squares[j];
            const T y_squares = y_square + after.second_squares[j];
            const T x = x_squares - 2 * x_products[j], y = y_squares - 2 * y_products[j];
            const T x_error = x_squares * before.relative_error + least_error;
            const T y_error = y_squares * after.relative_error + least_error;
            const T inverse = 1 / x, ratio = y * inverse;
            // The last factor covers the second-order term, which the first test below bounds.
            const T error = (y_error + ratio * x_error) * inverse * T(1.02);
            const bool sure = (x > 128 * x_error) & (ratio > 128 * error) &
                              (ratio - error > record_low) & (ratio + error < record_high) &
                              (std::abs(ratio - marks.allowed_low) > error) &
                              (std::abs(ratio - marks.allowed_high) > error);
            row_violations += sure & ((ratio < marks.allowed_low) | (ratio > marks.allowed_high));
            int32_t bin = (bit_cast<int32_t>(float(ratio)) >> histogram.dropped_bits);
            bin -= histogram.first_bin;
            bin = bin < 0 ? 0 : bin;
            bin = bin < histogram.size ? bin : histogram.size - 1;
            bins[j] = sure ? bin : histogram.size;
        }
        violations += row_violations;
        uint8_t* __restrict flags = unsure[i];
        std::fill_n(flags, first, 0);
        for (size_t j = first; j < columns; ++j) flags[j] = bins[j] == histogram.size;
        for (size_t j = first; j < columns; ++j) ++counts[bins[j]];
    }
    for (int32_t bin = 0; bin < histogram.size; ++bin) histogram.counts[bin] += counts[bin];
    return violations;
}

}  // namespace lowdim
