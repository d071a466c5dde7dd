// Discards rows whose lower bound is beyond a query's limit, and measures the rest exactly.
#pragma once

#include <vector>

#include "search/one_bit_scan.hpp"

namespace lowdim {

struct Codes {
    const uint8_t* bits;
    size_t code_bytes;
    // For each block, three lines of 64: what a row adds by itself, what its estimate is
    // multiplied by, and its error for a query of length 1.
    const float* factors;
    size_t rows;
};

// A row's value, less `constant` and over `unit`, is at least
//     own * own_weight - estimate * gain - error * length * gain.
struct QueryTerms {
    double own_weight, gain, length, constant, unit, slack, limit;
};

struct Match {
    double value;
    int64_t row;

    bool operator<(const Match& other) const {
        return value < other.value || (value == other.value && row < other.row);
    }
};

// One query's best rows so far. The limit only ever falls to an exact value, so a true neighbour
// is lost only if its own lower bound is wrong.
template <class Exact>
class Collector {
  public:
    // With a `count` of 0, every row within the limit is wanted.
    Collector(const Exact& exact, size_t query, const QueryTerms& terms, size_t count)
        : exact_(exact), query_(query), terms_(terms), count_(count) {
        set_limit(terms.limit);
    }

    float bound_limit() const { return bound_limit_; }

    // Rows wait, since the limit may well fall past them. Now and then the most promising of the
    // newcomers are measured, to bring it down.
    void offer(size_t row, float lower, float error) {
        if (count_ == 0 || std::isnan(lower + error)) return measure(row);
        waiting_.push_back({lower, lower + error, row});
        if (waiting_.size() - considered_ >= 64 + 4 * count_) measure_promising();
    }

    void measure(size_t row) {
        const Match match{exact_(query_, row), int64_t(row)};
        if (match.value > limit_) return;
        matches_.push_back(match);
        if (count_ == 0) return;
        std::push_heap(matches_.begin(), matches_.end());
        if (matches_.size() > count_) {
            std::pop_heap(matches_.begin(), matches_.end());
            matches_.pop_back();
        }
        if (matches_.size() == count_) set_limit(matches_.front().value);
    }

    std::vector<Match> finish() {
        drain();
        std::sort(matches_.begin(), matches_.end());
        return std::move(matches_);
    }

  private:
    void set_limit(double limit) {
        limit_ = limit;
        const double scaled = (limit - terms_.constant) / terms_.unit;
        bound_limit_ = float(scaled + 1e-6 * std::abs(scaled) + terms_.slack);
    }

    struct Candidate {
        float lower, estimate;
        size_t row;
    };
    using Place = typename std::vector<Candidate>::iterator;

    bool is_out(const Candidate& candidate) const { return candidate.lower > bound_limit_; }

    // Each row comes from main memory, so later ones are fetched while one is measured.
    void measure_all(Place first, Place end) {
        constexpr ptrdiff_t ahead = 2;
        for (Place at = first; at < end; ++at) {
            if (end - at > ahead && !is_out(at[ahead])) exact_.prefetch(at[ahead].row);
            if (!is_out(*at)) measure(at->row);
        }
    }

    void measure_promising() {
        const Place end = waiting_.end();
        Place first = std::partition(waiting_.begin() + considered_, end,
                                     [&](const Candidate& c) { return c.estimate > bound_limit_; });
        if (size_t(end - first) > count_) {
            std::nth_element(first, end - count_, end, [](const Candidate& a, const Candidate& b) {
                return a.estimate > b.estimate;
            });
            first = end - count_;
        }
        measure_all(first, end);
        waiting_.erase(first, end);
        if ((considered_ = waiting_.size()) >= 1 << 14) drain();
    }

    void drain() {
        const Place end = std::remove_if(waiting_.begin(), waiting_.end(),
                                         [&](const Candidate& c) { return is_out(c); });
        std::sort(waiting_.begin(), end,
                  [](const Candidate& a, const Candidate& b) { return a.estimate < b.estimate; });
        measure_all(waiting_.begin(), end);
        waiting_.clear();
        considered_ = 0;
    }

    const Exact& exact_;
    size_t query_;
    QueryTerms terms_;
    size_t count_;
    double limit_;
    float bound_limit_;
    std::vector<Match> matches_;
    std::vector<Candidate> waiting_;
    size_t considered_ = 0;
};

struct Weights {
    float own, step, offset, error;
};

template <size_t queries, class Exact>
void scan_rows(const Codes& codes, size_t first_row, size_t end_row, const uint8_t* tables,
               const Weights* weights, Collector<Exact>* collectors) {
    for (size_t block = first_row; block < end_row; block += block_rows) {
        const float* factors = codes.factors + 3 * block;
        const auto screen = [&](size_t q, size_t at, Vector<float> sums) {
            const Weights w = weights[q];
            const Vector<float> errors = load(factors + 2 * block_rows + at) * w.error;
            const Vector<float> lower =
                load(factors + at) * w.own - errors -
                load(factors + block_rows + at) * (sums * w.step + w.offset);
            for (uint32_t kept = lanes_not_above(lower, collectors[q].bound_limit()); kept;
                 kept &= kept - 1) {
                const size_t lane = __builtin_ctz(kept);
                if (block + at + lane < end_row)
                    collectors[q].offer(block + at + lane, lower[lane], errors[lane]);
            }
        };
        scan_block<queries>(codes.bits + block * codes.code_bytes, codes.code_bytes, tables,
                            screen);
    }
}

// Without codes (code_bytes is 0) every row is measured.
template <class Exact>
std::vector<std::vector<Match>> search(const Codes& codes, Matrix<const float> rotated,
                                       const QueryTerms* terms, size_t count, const Exact& exact) {
    // Queries share each load of the codes, and all of them use a run of rows while it is cached.
    constexpr size_t together = vector_bytes == 64 ? 6 : 4;
    const size_t run_rows = codes.code_bytes ? 2048 : block_rows,
                 table_bytes = 32 * codes.code_bytes;
    Scratch<uint8_t> tables(rotated.rows * table_bytes);
    std::vector<Weights> weights;
    std::vector<Collector<Exact>> collectors;
    for (size_t q = 0; q < rotated.rows; ++q) {
        const QueryTables filled =
            fill_tables(rotated[q], rotated.columns, &tables[q * table_bytes]);
        const double gain = terms[q].gain,
                     length = std::hypot(terms[q].length, filled.rounding_length);
        weights.push_back({float(terms[q].own_weight), float(gain * filled.step),
                           float(gain * filled.offset), float(gain * length)});
        collectors.emplace_back(exact, q, terms[q], count);
    }
    for (size_t first = 0; first < codes.rows; first += run_rows) {
        const size_t end = std::min(codes.rows, first + run_rows);
        for (size_t q = 0; q < rotated.rows;) {
            if (codes.code_bytes == 0) {
                for (size_t row = first; row < end; ++row) collectors[q].measure(row);
                ++q;
            } else if (q + together <= rotated.rows) {
                scan_rows<together>(codes, first, end, &tables[q * table_bytes], &weights[q],
                                    &collectors[q]);
                q += together;
            } else {
                scan_rows<1>(codes, first, end, &tables[q * table_bytes], &weights[q],
                             &collectors[q]);
                ++q;
            }
        }
    }
    std::vector<std::vector<Match>> found;
    for (Collector<Exact>& collector : collectors) found.push_back(collector.finish());
    return found;
}

}  // namespace lowdim
