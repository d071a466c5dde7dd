// What a map did to the cosines and the nearest neighbours in a tile of pairs.
//
// compare_angles estimates each pair's cosine before and after the map from the two Gram matrices,
// and turns their products into keys that rank pairs by the user's metric. keep_nearest then offers
// each key to the lists of both its rows. After all tiles, the lists from before and after the map
// show how many of each row's nearest neighbours it has kept.
#pragma once

#include "reduction/checking/distance_ratios.hpp"

namespace lowdim {

// The metric by which neighbours are ranked.
enum class Ranking { l2, cosine, dot };

// Returns the inner products of a tile's row with a group of its columns, before centring.
LOWDIM_INLINE Estimates products_of(const GramRow& row, ColumnGroup group) {
    const Doubles offsets = group.read(row.columns.offsets);
    constexpr double offset_rounding = 0x1p-40;  // a bound on an offset's relative error
    const Doubles offsets_error = offset_rounding * (std::abs(row.offset) + magnitudes(offsets));
    return {group.read(row.products) + row.offset + offsets,
            row.error * group.read(row.columns.errors) + offsets_error};
}

// Returns the cosines of a tile's row with a group of its columns, before centring.
LOWDIM_INLINE Estimates cosines_of(const GramRow& row, ColumnGroup group) {
    const Estimates products = products_of(row, group);
    const Doubles inverses = row.inverse_length * group.read(row.columns.inverse_lengths);
    return {products.value * inverses, products.error * inverses};
}

// Returns the keys that rank pairs, the lowest first: the squared distance, 1 - cosine, or the
// negated inner product. A key is NaN for a cosine or a product that is unsure. Unsure distances
// are flagged by screen_pairs.
template <Ranking ranking>
LOWDIM_INLINE Doubles keys_of(const GramRow& row, ColumnGroup group) {
    if constexpr (ranking == Ranking::l2) return squared_distances_of(row, group).value;
    const Doubles unsure = broadcast<double>(NAN);
    const Estimates cosines = cosines_of(row, group);
    const auto is_finite = magnitudes(cosines.value) < 2;  // A sum may have overflowed.
    if constexpr (ranking == Ranking::cosine) {
        const Doubles keys = 1 - cosines.value;
        return (is_finite & (keys > least_trust * cosines.error)) ? keys : unsure;
    }
    // A product near zero has few right digits, but it is as good as its cosine.
    constexpr double largest_cosine_error = 0x1p-13;
    const Doubles keys = -products_of(row, group).value;
    return (is_finite & (cosines.error < largest_cosine_error)) ? keys : unsure;
}

// Replaces each product with its pair's key, and returns the largest change in cosine among the
// pairs whose error is within the tolerance. Flags the pairs with an unsure key, and the others
// whose change in cosine may be larger than `largest_so_far`.
template <Ranking ranking>
double compare_angles(const GramTile before, const GramTile after, double largest_so_far,
                      double tolerance, bool is_diagonal, Matrix<uint8_t> flags) {
    const size_t columns = flags.columns;
    Doubles largest = {};
    for (size_t i = 0; i < flags.rows; ++i) {
        const size_t first = is_diagonal ? std::min(i + 1, columns) : 0;
        const GramRow old_row(before, i);
        const GramRow new_row(after, i);
        uint8_t* const row_flags = flags[i];
        const Doubles inverse_length = broadcast(old_row.inverse_length);
        for_each_group(first, columns, [&](ColumnGroup group) LOWDIM_INLINE_LAMBDA {
            const Estimates old_cosines = cosines_of(old_row, group);
            const Estimates new_cosines = cosines_of(new_row, group);
            const Doubles changes = magnitudes(new_cosines.value - old_cosines.value);
            const Doubles errors = old_cosines.error + new_cosines.error;
            const auto has_angle =
                (inverse_length != 0) & (group.read(old_row.columns.inverse_lengths) != 0);
            // A cosine changes by at most 2, so a change of 3 or more means an overflow.
            const auto is_sure = (errors <= tolerance) & (changes < 3);
            largest = greater((has_angle & is_sure) ? changes : Doubles{}, largest);

            const Doubles old_keys = keys_of<ranking>(old_row, group);
            const Doubles new_keys = keys_of<ranking>(new_row, group);
            group.write(old_row.products, old_keys);
            group.write(new_row.products, new_keys);
            const auto lacks_key = (old_keys != old_keys) | (new_keys != new_keys);  // NaN
            if (__builtin_expect(!group.bits(~is_sure | lacks_key), true)) return;

            const auto may_be_largest = ~(changes + errors <= largest_so_far);
            const auto is_unsure = (has_angle & ~is_sure & may_be_largest) | lacks_key;
            for_each_bit(group.bits(is_unsure), [&](size_t lane) {
                uint8_t& flag = row_flags[group.first + lane];
                flag = std::max<uint8_t>(flag, counted_pair);
            });
        });
    }
    return -least_lane<double>(-largest);
}

// A shuffle that takes the last lane of one vector, and then all but the last lane of the next.
template <size_t width>
struct OneLaneEarlier {
    static constexpr unsigned source(size_t lane) { return width - 1 + lane; }
};

// Each row's nearest others so far, by ascending keys. An empty place has an infinite key.
struct NearestLists {
    static constexpr size_t size = 16;  // the places in each list
    double* keys;                       // `size` keys for each row
    int64_t* numbers;                   // the neighbour that each key belongs to
    double* limits;                     // No larger key can end up in a row's list.

    // Inserts a neighbour into a row's list if its key is low enough. Equal keys go by row number,
    // so that the order of the offers does not matter.
    LOWDIM_INLINE void offer(size_t row, double key, int64_t number) const {
        double* list_keys = keys + row * size;
        int64_t* list_numbers = numbers + row * size;
        const double last_key = list_keys[size - 1];
        if (!(key < last_key || (key == last_key && number < list_numbers[size - 1]))) return;
        // The later entries move up by one in vectors, as a loop's end would be mispredicted.
        constexpr size_t width = lanes<double>;
        Vector<double> earlier_keys = broadcast<double>(-INFINITY);
        Vector<int64_t> earlier_numbers = broadcast<int64_t>(-1);
        const auto precedes = [&](Vector<double> other_keys, Vector<int64_t> other_numbers) {
            return (key < other_keys) | ((key == other_keys) & (number < other_numbers));
        };
        for (size_t at = 0; at < size; at += width) {
            const Vector<double> old_keys = load(list_keys + at);
            const Vector<int64_t> old_numbers = load(list_numbers + at);
            const auto moved_keys = shuffle<OneLaneEarlier<width>, double>(earlier_keys, old_keys);
            const auto moved_numbers =
                shuffle<OneLaneEarlier<width>, int64_t>(earlier_numbers, old_numbers);
            // Each place from the new entry's on changes. It takes the entry before it if that also
            // comes after the new one, and otherwise the new one.
            const auto changes = precedes(old_keys, old_numbers);
            const auto moves = precedes(moved_keys, moved_numbers);
            const Vector<double> new_keys = moves ? moved_keys : broadcast(key);
            const Vector<int64_t> new_numbers = moves ? moved_numbers : broadcast(number);
            store(list_keys + at, changes ? new_keys : old_keys);
            store(list_numbers + at, changes ? new_numbers : old_numbers);
            earlier_keys = old_keys;
            earlier_numbers = old_numbers;
        }
        limits[row] = std::min(limits[row], list_keys[size - 1]);
    }
};

// Lowers the limits of lists that are not yet full, so that they do not take in every early offer.
// The pairs of a row are dealt into 16 groups. The groups' least keys belong to 16 different pairs,
// so the largest of them bounds the sixteenth nearest.
inline void bound_empty_lists(Matrix<const double> keys, double* row_limits,
                              double* column_limits) {
    constexpr size_t groups = NearestLists::size;
    Scratch<double> column_memory(groups * keys.columns);
    const Matrix<double> least_of_columns{column_memory.data(), groups, keys.columns};
    std::fill_n(column_memory.data(), groups * keys.columns, INFINITY);
    for (size_t i = 0; i < keys.rows; ++i) {
        const double* row = keys[i];
        // The tile's row i is in group i % 16 of each column's pairs.
        double* __restrict least_of_column = least_of_columns[i % groups];
        for (size_t j = 0; j < keys.columns; ++j)
            least_of_column[j] = row[j] < least_of_column[j] ? row[j] : least_of_column[j];
        // The tile's column j is in group j % 16 of this row's pairs.
        Vector<double> least[groups / lanes<double>];
        for (auto& minima : least) minima = broadcast<double>(INFINITY);
        for (size_t j = 0; j + groups <= keys.columns; j += groups) {
            for (size_t v = 0; v < groups / lanes<double>; ++v) {
                const Vector<double> next = load(row + j + v * lanes<double>);
                least[v] = next < least[v] ? next : least[v];
            }
        }
        for (auto& minima : least) least[0] = minima > least[0] ? minima : least[0];
        row_limits[i] = std::min(row_limits[i], -least_lane<double>(-least[0]));
    }
    for (size_t j = 0; j < keys.columns; ++j) {
        double bound = least_of_columns[0][j];
        for (size_t group = 1; group < groups; ++group)
            bound = std::max(bound, least_of_columns[group][j]);
        column_limits[j] = std::min(column_limits[j], bound);
    }
}

// Offers each pair of a tile to the lists of both its rows.
inline void keep_nearest(Matrix<const double> keys, size_t first_row, size_t first_column,
                         NearestLists lists) {
    const size_t columns = keys.columns;
    const bool is_diagonal = first_row == first_column;
    double* row_limits = lists.limits + first_row;
    double* column_limits = lists.limits + first_column;
    if (!is_diagonal && std::isinf(row_limits[0] + column_limits[0]))
        bound_empty_lists(keys, row_limits, column_limits);

    // The near pairs of a row are first marked in words, which spares most mispredicted branches.
    constexpr size_t word_bits = 64;
    for (size_t i = 0; i < keys.rows; ++i) {
        const double* row = keys[i];
        for (size_t start = is_diagonal ? i + 1 : 0; start < columns; start += word_bits) {
            const Doubles limit = broadcast(row_limits[i]);
            uint64_t near_pairs = 0;
            const size_t end = std::min(start + word_bits, columns);
            for_each_group(start, end, [&](ColumnGroup group) LOWDIM_INLINE_LAMBDA {
                const auto is_near = group.read(row) <= greater(group.read(column_limits), limit);
                near_pairs |= group.bits(is_near) << (group.first - start);
            });
            for_each_bit(near_pairs, [&](size_t bit) {
                const size_t j = start + bit;
                if (row[j] <= row_limits[i]) lists.offer(first_row + i, row[j], first_column + j);
                if (row[j] <= column_limits[j])
                    lists.offer(first_column + j, row[j], first_row + i);
            });
        }
    }
}

}  // namespace lowdim
