// Keeps one query's nearest rows, and measures as few as their lower bounds allow.
#pragma once

#include <cmath>
#include <vector>

#include "search/exact.hpp"

namespace lowdim {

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

struct Wanted {
    size_t count;            // 0 for every row within the limit
    const uint8_t* allowed;  // a flag for each row, or null for all
    double least_value;      // that any row can have
};

// One query's best rows so far. The limit only ever falls to an exact value, so a true neighbour
// is lost only if its own lower bound is wrong.
class Collector {
  public:
    Collector(const Exact& exact, size_t query, const QueryTerms& terms, const Wanted& wanted)
        : exact_(exact), query_(query), terms_(terms), wanted_(wanted), count_(wanted.count) {
        set_limit(terms.limit);
    }

    double limit() const { return limit_; }
    bool allows(size_t row) const { return !wanted_.allowed || wanted_.allowed[row]; }
    float bound_limit() const { return bound_limit_; }
    size_t measured() const { return measured_; }

    // Rows wait, since the limit may well fall past them. Now and then the most promising of the
    // newcomers are measured, to bring it down.
    void offer(size_t row, float lower, float error) {
        if (!allows(row) || loses_tie(row)) return;
        if (count_ == 0 || std::isnan(lower + error)) return measure(row);
        waiting_.push_back({lower, lower + error, row});
        if (waiting_.size() - considered_ >= 64 + 4 * count_) measure_promising();
    }

    void measure(size_t row) {
        if (!allows(row) || loses_tie(row)) return;
        const Match match{exact_(query_, row), int64_t(row)};
        ++measured_;
        if (!(match.value <= limit_)) return;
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

    // Brings the limit as low as the rows offered so far can.
    void drain() {
        const Place end = std::remove_if(waiting_.begin(), waiting_.end(),
                                         [&](const Candidate& c) { return is_out(c); });
        std::sort(waiting_.begin(), end,
                  [](const Candidate& a, const Candidate& b) { return a.estimate < b.estimate; });
        measure_all(waiting_.begin(), end);
        waiting_.clear();
        considered_ = 0;
    }

  private:
    // Once it has enough copies of the query, a later copy need not be measured.
    bool loses_tie(size_t row) const {
        return limit_ == wanted_.least_value && count_ && matches_.size() == count_ &&
               int64_t(row) > matches_.front().row;
    }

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

    const Exact& exact_;
    size_t query_;
    QueryTerms terms_;
    Wanted wanted_;
    size_t count_;
    double limit_;
    float bound_limit_;
    std::vector<Match> matches_;
    std::vector<Candidate> waiting_;
    size_t considered_ = 0, measured_ = 0;
};

inline std::vector<Collector> collectors_for(size_t queries, const Exact& exact,
                                             const QueryTerms* terms, const Wanted& wanted) {
    std::vector<Collector> found;
    found.reserve(queries);
    for (size_t q = 0; q < queries; ++q) found.emplace_back(exact, q, terms[q], wanted);
    return found;
}

}  // namespace lowdim
