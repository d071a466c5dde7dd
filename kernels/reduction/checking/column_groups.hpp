// Goes along a row of a tile of pairs, a vector of columns at a time.
#pragma once

#include <cmath>

#include "core/buffers.hpp"

// A lambda that is passed to for_each_group needs this, so that its vectors stay in registers.
#define LOWDIM_INLINE_LAMBDA __attribute__((always_inline))

namespace lowdim {

using Doubles = Vector<double>;

// Returns the absolute value of each lane.
LOWDIM_INLINE Doubles magnitudes(Doubles values) {
    return (Doubles)((Vector<int64_t>)values & INT64_MAX);
}

// Consecutive columns that share a vector. Only a row's last group has fewer than lanes<double>.
struct ColumnGroup {
    size_t first;
    size_t count;

    // Returns the group's values in a row. The lanes that have no column are NaN.
    LOWDIM_INLINE Doubles read(const double* row) const {
        if (count == lanes<double>) return load(row + first);
        Doubles values = broadcast<double>(NAN);
        for (size_t lane = 0; lane < count; ++lane) values[lane] = row[first + lane];
        return values;
    }

    // Writes values to the group's columns of a row.
    LOWDIM_INLINE void write(double* row, Doubles values) const {
        std::memcpy(row + first, &values, count * sizeof(double));
    }

    // Returns a bit for each of the group's columns, which is set where a comparison was true.
    template <class Mask>
    LOWDIM_INLINE uint64_t bits(Mask mask) const {
        return top_bits((Vector<uint64_t>)mask) & ((uint64_t{1} << count) - 1);
    }
};

// Calls visit(group) for the groups that cover the columns in [first, end).
template <class Visit>
LOWDIM_INLINE void for_each_group(size_t first, size_t end, Visit visit) {
    size_t at = first;
    for (; at + lanes<double> <= end; at += lanes<double>) visit(ColumnGroup{at, lanes<double>});
    if (at < end) visit(ColumnGroup{at, end - at});
}

}  // namespace lowdim
