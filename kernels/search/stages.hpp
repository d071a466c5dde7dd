// Rules rows out from a prefix of their bits, which is a smaller random projection.
//
// With m of the D bits, a row's product with the query is about  gain * D/m * <signs, query>.
// Over the random rotation, that has the variance  (gain * |query|)^2  times
//     D/m - 2/pi                for a row at right angles to the query,
//     (1 - 2/pi) * (D/m - 1)    for one along it,
// and between the two it is linear in the squared cosine. A row is dropped if its estimate is too
// many deviations short of the product that it needs. The deviation is taken at that product,
// since for any larger one it is smaller.
#pragma once

#include <array>

#include "common/inner_products.hpp"
#include "search/collector.hpp"
#include "search/one_bit_scan.hpp"

namespace lowdim {

constexpr size_t stage_count = 3;

// How a search spends its chance of a miss. rabitq.py works these out.
struct ScanBounds {
    bool is_exact;           // The codes are then not used.
    double widening;         // of the saved error bounds, in a scan without stages
    double staged_widening;  // the same after the stages; 0 if there are to be none
    std::array<double, stage_count> deviations;
};

// Where each stage ends, in code bytes. Fewer than 128 bits rule out hardly any block of rows.
inline std::array<size_t, stage_count> stage_ends(size_t code_bytes) {
    const size_t half = std::max<size_t>(8, code_bytes / 32 * bytes_per_widening);
    return {2 * half, 3 * half, 4 * half};
}

// One query's test after one stage.
struct StageTest {
    float own_weight, step, offset;  // as in the full bound, for the scaled sum of a prefix
    float across, along, slope;      // the variances, times the squared number of deviations

    StageTest() = default;

    StageTest(const float* query, size_t bits, size_t dimensions, float table_step,
              const QueryTerms& terms, double deviations) {
        constexpr double two_over_pi = 0.6366197723675814;
        const double ratio = double(dimensions) / bits, gain = terms.gain * ratio;
        const double size_sum = sum_of(bits, [&](size_t i) { return std::abs(query[i]); });
        own_weight = float(terms.own_weight);
        step = float(gain * table_step);
        offset = float(-gain * size_sum);
        const double squared = deviations * deviations;
        const double unit = squared * std::pow(terms.gain * terms.length, 2);
        // Each of the bits / 4 table entries is off by at most half a step.
        const double rounding = squared * bits / 16 * step * step;
        const double at_right_angles = ratio - two_over_pi;
        const double in_line = (1 - two_over_pi) * (ratio - 1);
        across = float(unit * at_right_angles + rounding);
        along = float(unit * in_line + rounding);
        // A row's squared length is about  gain^2 * D * 2/pi.
        slope = float(squared * (at_right_angles - in_line) / (two_over_pi * dimensions));
    }

    // A bit for each lane that may still be within the limit. NaN is never ruled out.
    LOWDIM_INLINE uint32_t passing(Vector<float> sums, Vector<float> owns, Vector<float> gains,
                                   float limit) const {
        const Vector<float> zero = {}, squares = gains * gains;
        const Vector<float> needed = multiply_add<float>(owns, broadcast(own_weight), zero - limit);
        const Vector<float> estimates =
            multiply_add<float>(sums, broadcast(-step), broadcast(-offset));
        const Vector<float> shortfall = multiply_add<float>(gains, estimates, needed);
        const Vector<float> positive = needed > zero ? needed : zero;
        const Vector<float> variance = squares * across - positive * positive * slope;
        const Vector<float> least = squares * along;
        const Vector<float> excess = shortfall > zero ? shortfall : zero;
        return lanes_not_above(excess * excess, variance > least ? variance : least);
    }
};

// Stops trying stages for a while, and then for longer, where they save nothing.
class StagePauses {
  public:
    bool tries_stages() {
        if (runs_left_ == 0) return true;
        --runs_left_;
        return false;
    }

    void record(bool has_helped) {
        constexpr size_t longest = 32;  // so that trying adds a few percent at the most
        runs_left_ = has_helped ? 0 : next_pause_;
        next_pause_ = has_helped ? 1 : std::min(longest, 2 * next_pause_);
    }

  private:
    size_t runs_left_ = 0, next_pause_ = 1;
};

}  // namespace lowdim
