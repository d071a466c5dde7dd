// Screens a tile of pairs by their distance ratios: the squared distance after a map over that
// before it, which the Johnson-Lindenstrauss lemma promises to keep near 1.
//
// Both squared distances are estimated from Gram matrices, as |a|^2 + |b|^2 - 2 a.b, each with a
// bound on its rounding error. If they are x +- dx before and y +- dy after, the ratio r = y / x is
// off by at most about (dy + r dx) / x. A pair is tallied from its estimate unless that error could
// change the verdict. Such pairs, and those that may be among the worst, are flagged, so that the
// caller measures them from the rows' own values.
#pragma once

#include <cmath>
#include <vector>

#include "core/inner_products.hpp"
#include "reduction/checking/column_groups.hpp"

namespace lowdim {

// An estimate is trusted only if it is this many times its error bound.
constexpr double least_trust = 128;

// This factor covers the second-order term in a ratio's error, which least_trust keeps below 1%.
constexpr double second_order_margin = 1.02;

// A tile's flags say which pairs must be measured from their values, and why.
enum PairFlag : uint8_t {
    settled_pair = 0,    // Its estimate is enough.
    counted_pair = 1,    // It is in the tally, but may be among the worst, or its angle is unsure.
    uncounted_pair = 2,  // Its ratio is unsure, so it is not in the tally.
};

// What a Gram matrix needs to know of each of its rows. RowTerms in gram.py defines the fields.
struct RowTerms {
    const double* squares;          // each centred row's squared length
    const double* errors;           // the root of a bound on that square's error
    const double* offsets;          // half of what centring took from the square
    const double* inverse_lengths;  // one over the length before centring, or 0 for zeros
};

// A tile of a Gram matrix: the inner products of one run of rows with another.
struct GramTile {
    Matrix<double> products;
    RowTerms first;   // the terms of the tile's rows
    RowTerms second;  // the terms of its columns
};

// A number that is within `error` of `value`.
struct Estimate {
    double value;
    double error;
};

// An Estimate for each pair of a ColumnGroup.
struct Estimates {
    Doubles value;
    Doubles error;
};

// One row of a GramTile, with its own RowTerms.
struct GramRow {
    double* products;
    double square;
    double error;
    double offset;
    double inverse_length;
    RowTerms columns;  // the terms of the tile's columns

    GramRow(const GramTile& gram, size_t i)
        : products(gram.products[i]),
          square(gram.first.squares[i]),
          error(gram.first.errors[i]),
          offset(gram.first.offsets[i]),
          inverse_length(gram.first.inverse_lengths[i]),
          columns(gram.second) {}
};

// Returns the squared distances between a tile's row and a group of its columns.
LOWDIM_INLINE Estimates squared_distances_of(const GramRow& row, ColumnGroup group) {
    const Doubles column_errors = group.read(row.columns.errors);
    return {row.square + group.read(row.columns.squares) - 2 * group.read(row.products),
            row.error * row.error + column_errors * column_errors};
}

// The limits that pairs are compared with, as ratios of squared distances in the tiles' units.
struct RatioLimits {
    double allowed_low;   // A pair below this is a violation.
    double allowed_high;  // A pair above this is a violation.
    double worst_low;     // Only a pair below this can be among the lowest.
    double worst_high;    // Only a pair above this can be among the highest.
};

// A histogram of ratios. A ratio's bin is the top bits of its float32, so the bins are evenly
// spaced within each octave.
struct Histogram {
    int64_t* counts;       // the number of pairs in each bin
    int32_t size;          // the number of bins
    int32_t dropped_bits;  // how many of the float's low bits are ignored
    int32_t first_bin;     // the top bits that stand for bin 0
};

// Collects the pairs that may be among the `keep` lowest, given only estimates of their values.
class LowestPairs {
  public:
    LowestPairs(size_t keep, double limit) : keep_(keep), limit_(without_ties(limit)) {}

    // A pair can be among the lowest only if its estimate less its error is below this.
    double limit() const { return limit_; }

    // Keeps a pair if it may be below the limit. `place` is its index in the tile.
    void offer(size_t place, Estimate estimate) {
        if (!(estimate.value - estimate.error < limit_)) return;
        pairs_.push_back({place, estimate.value - estimate.error, estimate.value + estimate.error});
        if (pairs_.size() < prune_at_) return;
        prune();
        prune_at_ = 2 * std::max(keep_, pairs_.size());
    }

    // Flags each pair that is still a candidate as one to be measured.
    void flag_candidates(uint8_t* flags) {
        prune();
        for (const Candidate& pair : pairs_) flags[pair.place] = counted_pair;
    }

  private:
    struct Candidate {
        size_t place;  // the pair's index in the tile
        double least;  // a lower bound on its value
        double most;   // an upper bound on its value
    };

    // Returns a slightly lower limit, so that ratios which agree to ten digits count as tied.
    // Otherwise an isometry would have every pair measured.
    static double without_ties(double limit) {
        constexpr double tie_share = 2e-10;
        return limit * (limit > 0 ? 1 - tie_share : 1 + tie_share);
    }

    // Drops candidates: the `keep` with the lowest upper bounds rule out any that is above them
    // all.
    void prune() {
        if (pairs_.size() <= keep_) return;
        const auto last_kept = pairs_.begin() + (keep_ - 1);
        std::nth_element(pairs_.begin(), last_kept, pairs_.end(), [](auto& a, auto& b) {
            return a.most < b.most || (a.most == b.most && a.place < b.place);
        });
        limit_ = std::min(limit_, without_ties(last_kept->most));
        const auto is_out = [this](const Candidate& pair) { return pair.least >= limit_; };
        pairs_.erase(std::remove_if(last_kept + 1, pairs_.end(), is_out), pairs_.end());
    }

    size_t keep_;
    double limit_;
    size_t prune_at_ = 0;  // the number of candidates at which to prune next
    std::vector<Candidate> pairs_;
};

// Counts ratios in the bins of a Histogram. A negative ratio is left out.
class BinCounter {
  public:
    BinCounter(Histogram histogram, size_t most_at_once)
        : histogram_(histogram), bins_(most_at_once), counts_(histogram.size + 1) {}

    void count(const float* ratios, size_t size) {
        const Histogram histogram = histogram_;
        int32_t* __restrict bins = bins_.data();
        for (size_t j = 0; j < size; ++j) {
            const int32_t bits = bit_cast<int32_t>(ratios[j]) >> histogram.dropped_bits;
            const int32_t bin =
                std::min(std::max(bits - histogram.first_bin, 0), histogram.size - 1);
            bins[j] = bits < 0 ? histogram.size : bin;
        }
        // The counting has its own loop, as it cannot use vectors.
        uint32_t* counts = counts_.data();
#pragma GCC unroll 4
        for (size_t j = 0; j < size; ++j) ++counts[bins[j]];
    }

    void add_to_histogram() const {
        for (int32_t bin = 0; bin < histogram_.size; ++bin) histogram_.counts[bin] += counts_[bin];
    }

  private:
    Histogram histogram_;
    Scratch<int32_t> bins_;
    Scratch<uint32_t> counts_;  // The last bin takes the negative ratios.
};

// Flags the pairs whose ratio is unsure, and those that may be among the `keep` lowest or highest.
// Adds all but the unsure ones to the histogram, and returns how many of those are violations.
// A diagonal tile covers only the pairs above its diagonal. The flags start as zeros.
inline size_t screen_pairs(const GramTile before, const GramTile after, const RatioLimits limits,
                           size_t keep, bool is_diagonal, const Histogram histogram,
                           Matrix<uint8_t> flags) {
    constexpr float unsure_ratio = -1;
    const size_t columns = flags.columns;
    Scratch<float> ratio_memory(columns + lanes<double>);  // The last group is written whole.
    float* const row_ratios = ratio_memory.data();
    BinCounter counter(histogram, columns);
    LowestPairs lowest(keep, limits.worst_low);
    LowestPairs highest(keep, -limits.worst_high);  // It is offered the negated ratios.
    Vector<int64_t> violations = {};
    for (size_t i = 0; i < flags.rows; ++i) {
        const size_t first = is_diagonal ? std::min(i + 1, columns) : 0;
        const GramRow old_row(before, i);
        const GramRow new_row(after, i);
        double low = lowest.limit();
        double high = -highest.limit();
        for_each_group(first, columns, [&](ColumnGroup group) LOWDIM_INLINE_LAMBDA {
            const Estimates old_squares = squared_distances_of(old_row, group);
            const Estimates new_squares = squared_distances_of(new_row, group);
            const Doubles inverses = 1 / old_squares.value;
            const Doubles ratios = new_squares.value * inverses;
            const Doubles errors =
                (new_squares.error + ratios * old_squares.error) * inverses * second_order_margin;
            store_doubles_as(row_ratios + group.first, ratios);

            // This is how far a ratio is outside the allowed range. It is negative inside.
            const Doubles excess =
                greater(limits.allowed_low - ratios, ratios - limits.allowed_high);
            const auto is_sure = (old_squares.value > least_trust * old_squares.error) &
                                 (ratios > least_trust * errors) & (magnitudes(excess) > errors);
            violations -= (Vector<int64_t>)(is_sure & (excess > 0));  // True is -1.
            const auto is_extreme = (ratios - errors < low) | (ratios + errors > high);
            if (__builtin_expect(!group.bits(~is_sure | is_extreme), true)) return;

            for_each_bit(group.bits(~is_sure), [&](size_t lane) {
                flags[i][group.first + lane] = uncounted_pair;
                row_ratios[group.first + lane] = unsure_ratio;
            });
            for_each_bit(group.bits(is_sure & is_extreme), [&, ratios, errors](size_t lane) {
                const size_t place = i * columns + group.first + lane;
                lowest.offer(place, {ratios[lane], errors[lane]});
                highest.offer(place, {-ratios[lane], errors[lane]});
            });
            low = lowest.limit();
            high = -highest.limit();
        });
        counter.count(row_ratios + first, columns - first);
    }
    lowest.flag_candidates(flags.data);
    highest.flag_candidates(flags.data);
    counter.add_to_histogram();
    return sum_lanes<int64_t>(violations);
}

}  // namespace lowdim
