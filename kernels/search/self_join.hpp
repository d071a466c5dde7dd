// Pairs of an index's own rows. One bound serves both rows of a pair, so each is screened once.
#pragma once

#include "search/screen.hpp"

namespace lowdim {

struct Pair {
    double value;
    int64_t first, second;
};

// Query q is the row at places[q], which ascend, and meets only later places. A pair is kept if
// its value is within the limit of either row. `limits` are those of all places, in whole blocks,
// and over the queries' unit.
inline std::vector<Pair> join_later(const Codes& codes, Matrix<const float> rotated,
                                    const QueryTerms* terms, const int64_t* places,
                                    const float* limits, const Exact& exact) {
    struct Candidate {
        uint32_t query, place;
    };
    std::vector<Candidate> waiting;
    std::vector<Pair> found;
    const auto measure_waiting = [&] {
        for (size_t i = 0; i < waiting.size(); ++i) {
            if (i + 3 < waiting.size())
                codes.with_row(waiting[i + 3].place, [&](size_t row) { exact.prefetch(row); });
            const size_t q = waiting[i].query, place = waiting[i].place;
            codes.with_row(place, [&](size_t row) {
                const double value = exact(q, row);
                if (value / terms[q].unit > std::max(limits[places[q]], limits[place])) return;
                codes.with_row(places[q], [&](size_t own) {
                    found.push_back({value, int64_t(own), int64_t(row)});
                });
            });
        }
        waiting.clear();
    };
    std::vector<float> own_limits, shifts;
    for (size_t q = 0; q < rotated.rows; ++q) {
        const double constant = terms[q].constant / terms[q].unit;
        own_limits.push_back(limits[places[q]]);
        shifts.push_back(float(terms[q].slack + 1e-6 * std::abs(constant) - constant));
    }
    Screen(codes, rotated, terms)
        .scan(
            places[0] / block_rows * block_rows, codes.places, numbers_below(rotated.rows).data(),
            rotated.rows,
            [&](size_t q, size_t place) {
                return greater(load(limits + place), broadcast(own_limits[q])) + shifts[q];
            },
            [&](size_t q, size_t place, float, float) {
                if (place > size_t(places[q])) waiting.push_back({uint32_t(q), uint32_t(place)});
                if (waiting.size() == 1024) measure_waiting();
            });
    measure_waiting();
    return found;
}

// Each row of `values` and `others` lists a row's best so far, in order.
inline void insert_pairs(const Pair* pairs, size_t count, Matrix<double> values,
                         Matrix<int64_t> others) {
    const auto insert = [&](size_t row, Match match) {
        size_t place = values.columns;
        while (place > 0 && match < Match{values[row][place - 1], others[row][place - 1]}) --place;
        if (place == values.columns || std::count(others[row], others[row + 1], match.row)) return;
        std::copy_backward(values[row] + place, values[row + 1] - 1, values[row + 1]);
        std::copy_backward(others[row] + place, others[row + 1] - 1, others[row + 1]);
        values[row][place] = match.value, others[row][place] = match.row;
    };
    for (const Pair* pair = pairs; pair < pairs + count; ++pair) {
        insert(pair->first, {pair->value, pair->second});
        insert(pair->second, {pair->value, pair->first});
    }
}

}  // namespace lowdim
