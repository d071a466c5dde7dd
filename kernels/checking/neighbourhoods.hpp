// What a map did to the cosines and the nearest neighbours in a tile of pairs.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "checking/distance_ratios.hpp"

namespace lowdim {

// One side of a tile, with the length of each row and its inverse. That is 0 for a row of zeros.
template <class T>
struct TileSide {
    GramTile<T> gram;
    const T *first_lengths, *first_inverses, *second_lengths, *second_inverses;
    Matrix<T> distances;  // receives the squared distances
};

// Row i of a side against all its columns, by the law of cosines.
template <class T>
LOWDIM_INLINE void find_cosines(const TileSide<T>& side, size_t i, size_t first,
                                T* __restrict cosines, T* __restrict errors) {
    const T square = side.gram.first_squares[i], *products = side.gram.products[i];
    const T length = side.first_lengths[i], inverse = side.first_inverses[i];
    const T relative_error = side.gram.relative_error;
    T* __restrict distances = side.distances[i];
    for (size_t j = first; j < side.distances.columns; ++j) {
        const T squares = square + side.gram.second_squares[j];
        const T both_inverses = inverse * side.second_inverses[j];
        const T ratios = length * side.second_inverses[j] + inverse * side.second_lengths[j];
        distances[j] = squares - 2 * products[j];
        cosines[j] = (ratios - distances[j] * both_inverses) / 2;
        errors[j] = (ratios + squares * both_inverses) * relative_error / 2;
    }
}

// Returns the largest change in cosine among the pairs whose error is within the tolerance. Flags
// those of the others whose change may be larger than both that and `record`.
template <class T>
T compare_cosines(TileSide<T> before, TileSide<T> after, T record, T tolerance, bool diagonal,
                  Matrix<uint8_t> unsure) {
    const size_t columns = unsure.columns;
    Scratch<T> memory(5 * columns);
    T* __restrict largest = memory.data();  // of each column, which keeps the loop in vectors
    T *old_cosines = largest + columns, *old_errors = old_cosines + columns;
    T *new_cosines = old_errors + columns, *new_errors = new_cosines + columns;
    for (size_t i = 0; i < unsure.rows; ++i) {
        const size_t first = diagonal ? std::min(i + 1, columns) : 0;
        find_cosines(before, i, first, old_cosines, old_errors);
        find_cosines(after, i, first, new_cosines, new_errors);
        uint8_t* __restrict flags = unsure[i];
        std::fill_n(flags, columns, 0);
        if (before.first_inverses[i] == 0) continue;
        const T* __restrict inverses = before.second_inverses;
        for (size_t j = first; j < columns; ++j) {
            const T change = std::abs(new_cosines[j] - old_cosines[j]);
            const T error = old_errors[j] + new_errors[j];
            const bool has_angle = inverses[j] != 0, sure = error <= tolerance;
            largest[j] = (has_angle & sure & (change > largest[j])) ? change : largest[j];
            flags[j] = has_angle & !sure & !(change + error <= record);
        }
    }
    return *std::max_element(largest, largest + columns);
}

// For each row, its nearest others by one distance, which ascends, and their other distance.
struct NearestLists {
    static constexpr size_t size = 10;
    float *keys, *others, *limits;  // a limit is the last key of a list

    NearestLists from(size_t row) const {
        return {keys + row * size, others + row * size, limits + row};
    }

    // Ties go by the other distance, so that the order of the offers does not matter.
    LOWDIM_INLINE void offer(size_t row, float key, float other) const {
        float *own_keys = keys + row * size, *own_others = others + row * size;
        const auto precedes = [&](size_t place) {
            return key < own_keys[place] || (key == own_keys[place] && other > own_others[place]);
        };
        if (!precedes(size - 1)) return;
        size_t place = size - 1;
        for (; place > 0 && precedes(place - 1); --place) {
            own_keys[place] = own_keys[place - 1];
            own_others[place] = own_others[place - 1];
        }
        own_keys[place] = key;
        own_others[place] = other;
        limits[row] = own_keys[size - 1];
    }
};

// Offers each pair of a tile to the lists of both its rows.
template <class T>
void keep_nearest(Matrix<const T> keys, Matrix<const T> others, bool diagonal, NearestLists first,
                  NearestLists second) {
    constexpr size_t word = sizeof(uint64_t);
    const size_t columns = keys.columns;
    Scratch<uint8_t> memory(columns + word);
    uint8_t* __restrict is_near = memory.data();
    for (size_t i = 0; i < keys.rows; ++i) {
        const size_t start = diagonal ? i + 1 : 0;
        const T* row = keys[i];
        const float limit = first.limits[i], *limits = second.limits;
        for (size_t j = start; j < columns; ++j)
            is_near[j] = (float(row[j]) <= limit) | (float(row[j]) <= limits[j]);
        for (size_t at = start; at < columns; at += word) {
            for (auto flags = read_unaligned<uint64_t>(is_near + at); flags; flags &= flags - 1) {
                const size_t j = at + __builtin_ctzll(flags) / 8;
                const float key = float(row[j]);
                if (key <= first.limits[i]) first.offer(i, key, float(others[i][j]));
                if (key <= second.limits[j]) second.offer(j, key, float(others[i][j]));
            }
        }
    }
}

}  // namespace lowdim
