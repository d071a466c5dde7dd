// The exact similarity of two rows, by Jaccard's index or the cosine, and the fingerprints that
// rule out most pairs far more quickly.
//
// A fingerprint is a short string of bits, and similar rows have fingerprints that differ in few
// bits. Each similarity here is a struct with three members: the type RowFingerprint;
// allowance(row), such that a pair can match only if its fingerprints differ in at most
// allowance(a) + allowance(b) bits; and a call (a, b) that returns the exact similarity.
#pragma once

#include <array>

#include "core/inner_products.hpp"

namespace lowdim {

template <size_t words>
using Fingerprint = std::array<uint64_t, words>;

// Returns the Hamming distance between two fingerprints.
template <size_t words>
LOWDIM_INLINE int64_t differing_bits(const Fingerprint<words>& a, const Fingerprint<words>& b) {
    int64_t count = 0;
#pragma GCC unroll 8
    for (size_t i = 0; i < words; ++i) count += __builtin_popcountll(a[i] ^ b[i]);
    return count;
}

// Each element of a set flips one bit of its fingerprint, so two fingerprints differ in no more
// bits than their sets do in elements.
using SetFingerprint = Fingerprint<8>;

inline SetFingerprint fingerprint_of_set(const uint64_t* begin, const uint64_t* end) {
    SetFingerprint fingerprint{};
    for (; begin < end; ++begin)
        fingerprint[*begin / 64 % fingerprint.size()] ^= uint64_t{1} << (*begin % 64);
    return fingerprint;
}

// The Jaccard similarity of two sets, |A and B| / |A or B|.
struct Jaccard {
    using RowFingerprint = SetFingerprint;
    const int64_t* starts;     // where each set's elements start
    const uint64_t* elements;  // ascending within each set, without repeats
    double threshold;          // the least similarity of a match

    // Returns a set's allowance. Sets with a similarity of t or more differ in at most (|A| + |B|)
    // (1 - t) / (1 + t) elements.
    float allowance(size_t row) const {
        constexpr double rounding_margin = 0.01;
        const double size = double(starts[row + 1] - starts[row]);
        return float(size * (1 - threshold) / (1 + threshold) + rounding_margin);
    }

    // Returns the similarity by merging the sets, or 0 as soon as it cannot reach the threshold.
    double operator()(size_t a, size_t b) const {
        int64_t i = starts[a];
        int64_t j = starts[b];
        const int64_t i_end = starts[a + 1];
        const int64_t j_end = starts[b + 1];
        const int64_t total = i_end - i + j_end - j;
        const int64_t needed = int64_t(threshold * total / (1 + threshold)) - 1;
        int64_t shared = 0;
        while (i < i_end && j < j_end) {
            if (shared + std::min(i_end - i, j_end - j) < needed) return 0;
            const uint64_t x = elements[i];
            const uint64_t y = elements[j];
            shared += x == y;
            i += x <= y;
            j += y <= x;
        }
        return shared ? double(shared) / double(total - shared) : 0;
    }
};

// What the cosines of dense and sparse rows share. A row's fingerprint is the start of its SimHash
// signature.
struct Cosine {
    using RowFingerprint = Fingerprint<4>;
    const double* lengths;       // each row's length
    size_t most_differing_bits;  // in the fingerprints of a match

    float allowance(size_t) const { return float(most_differing_bits) / 2; }

    // Returns whether two fingerprints are within their allowances. Those of unlike rows nearly
    // always differ too much before their last word.
    LOWDIM_INLINE bool may_match(const RowFingerprint& a, const RowFingerprint& b) const {
        const auto in_word = [&](size_t i) { return size_t(__builtin_popcountll(a[i] ^ b[i])); };
        const size_t before_last = in_word(0) + in_word(1) + in_word(2);
        if (__builtin_expect(before_last > most_differing_bits, true)) return false;
        return before_last + in_word(3) <= most_differing_bits;
    }
};

// The cosine of two dense rows.
template <class T>
struct DenseCosine : Cosine {
    Matrix<const T> rows;

    double operator()(size_t a, size_t b) const {
        return dense_sums<false>(rows[a], rows[b], rows.columns).first / lengths[a] / lengths[b];
    }
};

// The cosine of two sparse rows, whose columns ascend strictly.
template <class T>
struct SparseCosine : Cosine {
    SparseRows<T> rows;

    double operator()(size_t a, size_t b) const {
        double product = 0;
        int64_t i = rows.starts[a];
        int64_t j = rows.starts[b];
        while (i < rows.starts[a + 1] && j < rows.starts[b + 1]) {
            const int64_t x = rows.columns[i];
            const int64_t y = rows.columns[j];
            if (x == y) product += double(rows.values[i]) * rows.values[j];
            i += x <= y;
            j += y <= x;
        }
        return product / lengths[a] / lengths[b];
    }
};

}  // namespace lowdim
