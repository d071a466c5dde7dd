// Squared distances between rows, and the steps that prepare rows for a Gram matrix.
//
// A chosen pair's distance is summed from its differences in double precision, so nothing cancels.
// If that sum would overflow or underflow, the differences are first scaled by a power of two,
// whose exponent is kept beside the result. Distances in bulk come from inner products instead:
// centre_rows prepares dense rows for those, and sparse_gram multiplies sparse ones.
#pragma once

#include <cmath>
#include <limits>
#include <vector>

#include "core/inner_products.hpp"

namespace lowdim {

// A sum of squares between these limits has lost nothing to underflow or overflow, and neither has
// the product or the quotient of two such sums.
constexpr double least_moderate_sum = 0x1p-400;
constexpr double greatest_moderate_sum = 0x1p400;
// Scaling by a power of two uses exponents up to this size, so that the factor is a normal double.
constexpr int largest_scale_exponent = 1000;

// Returns the largest absolute value, which is NaN or infinite if any value is.
template <class T>
T largest_magnitude(const T* values, size_t count) {
    // Without their sign, floats order as their bits do, and NaN comes last.
    using Bits = std::make_signed_t<BitsOf<T>>;
    Bits largest = 0;
    for (size_t i = 0; i < count; ++i) {
        const Bits magnitude = bit_cast<Bits>(values[i]) & std::numeric_limits<Bits>::max();
        largest = magnitude > largest ? magnitude : largest;
    }
    return bit_cast<T>(largest);
}

constexpr size_t square_ways = 32;  // the independent partial sums of a sum of squares

// Adds term(i)^2 to sums[i % square_ways] for each i in [at, count), and returns the sum of the
// sums. `at` is a multiple of square_ways. The order is the same for every vector width.
template <class Term>
LOWDIM_INLINE double finish_squares(double* sums, size_t at, size_t count, Term term) {
    for (; at + square_ways <= count; at += square_ways)
        for (size_t i = 0; i < square_ways; ++i) sums[i] += term(at + i) * term(at + i);
    for (size_t i = 0; at + i < count; ++i) sums[i] += term(at + i) * term(at + i);
    for (size_t half = square_ways / 2; half > 0; half /= 2)
        for (size_t i = 0; i < half; ++i) sums[i] += sums[i + half];
    return sums[0];
}

// Returns the sum of term(i)^2 for i < count.
template <class Term>
LOWDIM_INLINE double sum_of_squares(size_t count, Term term) {
    double sums[square_ways] = {};
    return finish_squares(sums, 0, count, term);
}

// Returns sum_of_squares of a - b. The compiler's own vectors would convert floats more slowly.
template <class T>
LOWDIM_INLINE double sum_of_squared_differences(const T* a, const T* b, size_t count) {
    constexpr size_t width = lanes<double>;
    Vector<double> vectors[square_ways / width] = {};
    size_t at = 0;
    for (; at + square_ways <= count; at += square_ways) {
#pragma GCC unroll 16
        for (size_t i = 0; i < square_ways; i += width) {
            const Vector<double> gap = load_as_doubles(a + at + i) - load_as_doubles(b + at + i);
            vectors[i / width] += gap * gap;
        }
    }
    double sums[square_ways];
#pragma GCC unroll 16
    for (size_t i = 0; i < square_ways; i += width) store(sums + i, vectors[i / width]);
    return finish_squares(sums, at, count, [&](size_t i) { return double(a[i]) - b[i]; });
}

// A squared distance of value * 4^exponent, so that any finite rows have one.
struct SquaredDistance {
    double value;
    int32_t exponent;

    // Returns the squared distance that the rows would have if they were multiplied by `scale`.
    double times_square_of(double scale) const {
        if (exponent) scale = std::ldexp(scale, exponent);
        return value * scale * scale;
    }

    bool operator<(const SquaredDistance& other) const {
        if (exponent == other.exponent || value == 0 || other.value == 0)
            return value < other.value;
        return std::ldexp(value, 2 * (exponent - other.exponent)) < other.value;
    }
};

// Returns the squared distance between two rows of `count` values. It means nothing if one of them
// is not finite, which the caller must refuse.
template <class T>
SquaredDistance squared_distance(const T* a, const T* b, size_t count) {
    const double unscaled = sum_of_squared_differences(a, b, count);
    // The square of any float32 fits a double.
    if (sizeof(T) == 4 || (unscaled > least_moderate_sum && unscaled < greatest_moderate_sum))
        return {unscaled, 0};
    if (std::memcmp(a, b, count * sizeof(T)) == 0) return {0, 0};

    // Halving first keeps the difference of two huge values finite.
    const int halvings = unscaled > 1 ? 1 : 0;
    const double factor = halvings ? 0.5 : 1;
    const auto difference = [&](size_t i) { return a[i] * factor - b[i] * factor; };
    double largest = 0;
    for (size_t i = 0; i < count; ++i) largest = std::max(largest, std::abs(difference(i)));
    if (largest == 0) return {0, 0};
    if (std::isinf(largest)) return {NAN, 0};
    const int exponent = std::max(std::ilogb(largest), -largest_scale_exponent);
    const double scale = std::ldexp(1.0, -exponent);
    return {sum_of_squares(count, [&](size_t i) { return difference(i) * scale; }),
            exponent + halvings};
}

// Some pairs of rows, with room for their squared distances.
struct PairList {
    const int64_t* first;   // each pair's row in the first matrix
    const int64_t* second;  // each pair's row in the second matrix
    size_t count;           // the number of pairs
    double* values;         // each SquaredDistance's value
    int32_t* exponents;     // each SquaredDistance's exponent

    void set(size_t pair, SquaredDistance distance) const {
        values[pair] = distance.value;
        exponents[pair] = distance.exponent;
    }
};

// Measures each listed pair of a row of `a` and a row of `b`.
template <class T>
void dense_distances(Matrix<const T> a, Matrix<const T> b, PairList pairs) {
    for (size_t p = 0; p < pairs.count; ++p)
        pairs.set(p, squared_distance(a[pairs.first[p]], b[pairs.second[p]], a.columns));
}

// Writes two sparse rows' values to `left` and `right`, in the columns that either row has, and
// returns how many those are. Each row's columns must ascend strictly.
template <class T>
size_t align_entries(SparseRows<T> a, size_t a_row, SparseRows<T> b, size_t b_row,
                     std::vector<T>& left, std::vector<T>& right) {
    int64_t i = a.starts[a_row];
    int64_t j = b.starts[b_row];
    const int64_t i_end = a.starts[a_row + 1];
    const int64_t j_end = b.starts[b_row + 1];
    left.resize(std::max<size_t>(left.size(), i_end - i + j_end - j + 1));
    right.resize(left.size());
    size_t count = 0;
    // The finite values are multiplied by 0 or 1, since a branch would often be mispredicted.
    static constexpr T factors[] = {0, 1};
    for (; i < i_end && j < j_end; ++count) {
        const int64_t in_a = a.columns[i] <= b.columns[j];
        const int64_t in_b = b.columns[j] <= a.columns[i];
        left[count] = a.values[i] * factors[in_a];
        right[count] = b.values[j] * factors[in_b];
        i += in_a;
        j += in_b;
    }
    for (; i < i_end; ++i, ++count) {
        left[count] = a.values[i];
        right[count] = 0;
    }
    for (; j < j_end; ++j, ++count) {
        left[count] = 0;
        right[count] = b.values[j];
    }
    return count;
}

// Measures each listed pair of a sparse row of `a` and one of `b`.
template <class T>
void sparse_distances(SparseRows<T> a, SparseRows<T> b, PairList pairs) {
    std::vector<T> left;
    std::vector<T> right;
    for (size_t p = 0; p < pairs.count; ++p) {
        const size_t count = align_entries(a, pairs.first[p], b, pairs.second[p], left, right);
        pairs.set(p, squared_distance(left.data(), right.data(), count));
    }
}

// Sets out = in * scale - centre, and writes each new row's squared length.
template <class T, class Out>
void centre_rows(Matrix<const T> in, double scale, const double* centre, Matrix<Out> out,
                 Out* squared_lengths) {
    for (size_t row = 0; row < in.rows; ++row) {
        const T* from = in[row];
        Out* __restrict to = out[row];
        for (size_t i = 0; i < in.columns; ++i) to[i] = Out(from[i] * scale - centre[i]);
        squared_lengths[row] =
            Out(sum_of_squares(in.columns, [&](size_t i) { return double(to[i]); }));
    }
}

// Numbers the distinct columns that it is given from 0, in order of first appearance. It is a hash
// table with linear probing, which is at most half full with `capacity` columns.
class ColumnNumbers {
  public:
    explicit ColumnNumbers(size_t capacity)
        : bits_(64 - __builtin_clzll(2 * capacity + 1)), slots_(size_t{1} << bits_) {}

    size_t size() const { return size_; }
    // Returns a column's number, and gives it the next one if it is new.
    size_t add(int64_t column) {
        Slot& slot = slots_[locate(column)];
        if (slot.number < 0) {
            slot = {column, int64_t(size_)};
            ++size_;
        }
        return slot.number;
    }
    // Returns a column's number, or -1 if it was never added.
    int64_t find(int64_t column) const { return slots_[locate(column)].number; }

  private:
    struct Slot {
        int64_t column = 0;
        int64_t number = -1;  // -1 in an empty slot
    };

    // Returns the slot that holds a column, or else the empty one in which it belongs.
    size_t locate(int64_t column) const {
        size_t at = uint64_t(column) * golden_ratio_word >> (64 - bits_);
        while (slots_[at].number >= 0 && slots_[at].column != column)
            at = (at + 1) & (slots_.size() - 1);
        return at;
    }

    int bits_;  // log2 of the number of slots
    std::vector<Slot> slots_;
    size_t size_ = 0;
};

// Sets out[i][j] to the inner product of row i of `a` and row j of `b`, both times `scale`.
template <class T, class Out>
void sparse_gram(SparseRows<T> a, SparseRows<T> b, double scale, Matrix<Out> out) {
    // An inverted index lists b's entries by column, so that only shared columns cost anything.
    struct Posting {
        size_t row;
        double value;
    };
    // The index is built by a counting sort. The counts go two places late, so that filling the
    // postings moves each start to its own place: column number c ends up with the postings from
    // starts[c] up to starts[c + 1].
    const size_t entries = b.starts[b.rows];
    ColumnNumbers numbers(entries);
    std::vector<size_t> number_of(entries);
    std::vector<size_t> starts(entries + 2);
    for (size_t at = 0; at < entries; ++at) {
        number_of[at] = numbers.add(b.columns[at]);
        ++starts[number_of[at] + 2];
    }
    for (size_t number = 2; number < numbers.size() + 2; ++number)
        starts[number] += starts[number - 1];
    std::vector<Posting> postings(entries);
    for (size_t row = 0; row < b.rows; ++row)
        for (int64_t at = b.starts[row]; at < b.starts[row + 1]; ++at) {
            size_t& next = starts[number_of[at] + 1];
            const size_t place = next;
            ++next;
            postings[place] = {row, b.values[at] * scale};
        }

    std::vector<double> sums(b.rows);
    for (size_t row = 0; row < a.rows; ++row) {
        std::fill(sums.begin(), sums.end(), 0.0);
        for (int64_t at = a.starts[row]; at < a.starts[row + 1]; ++at) {
            const int64_t number = numbers.find(a.columns[at]);
            if (number < 0) continue;
            const double value = a.values[at] * scale;
            for (size_t p = starts[number]; p < starts[number + 1]; ++p)
                sums[postings[p].row] += value * postings[p].value;
        }
        std::copy(sums.begin(), sums.end(), out[row]);
    }
}

}  // namespace lowdim
