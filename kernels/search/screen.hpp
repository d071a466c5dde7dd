// Gives each row a lower bound from its one-bit code, and passes on those that a query may want.
#pragma once

#include "search/collector.hpp"
#include "search/one_bit_scan.hpp"

namespace lowdim {

// Rows stand at places, in blocks of 64.
struct Codes {
    const uint8_t* bits;
    size_t code_bytes;  // 0 if there are no codes, and every row is measured
    // For each block, three lines of 64: what a row adds by itself, what its estimate is
    // multiplied by, and its error for a query of length 1.
    const float* factors;
    size_t places;
    const int32_t* rows;  // at each place, or -1 for none; null if row i is at place i

    template <class Visit>
    LOWDIM_INLINE void with_row(size_t place, Visit visit) const {
        if (place < places && (!rows || rows[place] >= 0))
            visit(rows ? size_t(rows[place]) : place);
    }
};

// Copies the codes at some places, or none for -1, to consecutive places of new blocks.
inline void gather_codes(const Codes& from, const int64_t* places, size_t count, uint8_t* bits,
                         float* factors) {
    const size_t bytes = from.code_bytes;
    const auto byte_at = [&](size_t place) {
        return place / block_rows * block_rows * bytes + place % 16 * 4 + place % block_rows / 16;
    };
    const auto factor_at = [](size_t place) { return place / block_rows * 2 * block_rows + place; };
    for (size_t to = 0; to < count; ++to) {
        if (places[to] < 0) {
            factors[factor_at(to)] = INFINITY;
            continue;
        }
        const uint8_t* source = from.bits + byte_at(places[to]);
        for (size_t i = 0; i < bytes; ++i)
            bits[byte_at(to) + i * block_rows] = source[i * block_rows];
        for (size_t i = 0; i < 3 * block_rows; i += block_rows)
            factors[factor_at(to) + i] = from.factors[factor_at(places[to]) + i];
    }
}

class Screen {
  public:
    Screen(const Codes& codes, Matrix<const float> rotated, const QueryTerms* terms)
        : codes_(codes), tables_(rotated.rows * 32 * codes.code_bytes) {
        for (size_t q = 0; q < rotated.rows; ++q) {
            const QueryTables filled = fill_tables(rotated[q], 8 * codes.code_bytes, table(q));
            const double gain = terms[q].gain,
                         length = std::hypot(terms[q].length, filled.rounding_length);
            weights_.push_back({float(terms[q].own_weight), float(gain * filled.step),
                                float(gain * filled.offset), float(gain * length)});
        }
    }

    // Calls take(query, place, lower bound, error) where the bound is within the vector of limits
    // that limits(query, place) gives. `first` starts a block.
    template <class Limits, class Take>
    void scan(size_t first, size_t end, const uint32_t* queries, size_t count, Limits limits,
              Take take) const {
        // Queries share each load of the codes, and all of them use a run of rows while it is
        // cached.
        constexpr size_t together = vector_bytes == 64 ? 6 : 4;
        const size_t run = codes_.code_bytes ? 2048 : block_rows;
        for (size_t start = first; start < end; start += run) {
            const size_t stop = std::min(end, start + run);
            size_t at = 0;
            for (; codes_.code_bytes == 0 && at < count; ++at)
                for (size_t place = start; place < stop; ++place)
                    take(queries[at], place, NAN, NAN);
            for (; at + together <= count; at += together)
                scan_run<together>(start, stop, queries + at, limits, take);
            for (; at + 2 <= count; at += 2) scan_run<2>(start, stop, queries + at, limits, take);
            if (at < count) scan_run<1>(start, stop, queries + at, limits, take);
        }
    }

    void collect(size_t first, size_t end, const uint32_t* queries, size_t count,
                 Collector* collectors) const {
        scan(
            first, end, queries, count,
            [=](size_t q, size_t) { return broadcast(collectors[q].bound_limit()); },
            [=](size_t q, size_t place, float lower, float error) {
                codes_.with_row(place, [&](size_t row) { collectors[q].offer(row, lower, error); });
            });
    }

  private:
    struct Weights {
        float own, step, offset, error;
    };

    uint8_t* table(size_t query) const { return tables_.data() + query * 32 * codes_.code_bytes; }

    template <size_t count, class Limits, class Take>
    __attribute__((noinline)) void scan_run(size_t first, size_t end, const uint32_t* queries,
                                            Limits limits, Take take) const {
        const uint8_t* tables[count];
        Weights weights[count];
        for (size_t i = 0; i < count; ++i)
            tables[i] = table(queries[i]), weights[i] = weights_[queries[i]];
        for (size_t block = first; block < end; block += block_rows) {
            const float* factors = codes_.factors + 3 * block;
            // Rows are passed on only after their block, so that the hot loop holds no call.
            float lowers[count][block_rows];
            uint64_t kept[count] = {};
            const auto screen = [&](size_t i, size_t at, Vector<float> sums) {
                const Weights& w = weights[i];
                Vector<float> lower = load(factors + at) * w.own;
                lower = multiply_add<float>(load(factors + 2 * block_rows + at),
                                            broadcast(-w.error), lower);
                const auto estimates =
                    multiply_add<float>(sums, broadcast(-w.step), broadcast(-w.offset));
                lower = multiply_add<float>(load(factors + block_rows + at), estimates, lower);
                store(lowers[i] + at, lower);
                kept[i] |= uint64_t(lanes_not_above(lower, limits(queries[i], block + at))) << at;
            };
            scan_block<count>(codes_.bits + block * codes_.code_bytes, codes_.code_bytes, tables,
                              screen);
            for (size_t i = 0; i < count; ++i)
                for_each_bit(kept[i], [&](size_t at) {
                    take(queries[i], block + at, lowers[i][at],
                         factors[2 * block_rows + at] * weights[i].error);
                });
        }
    }

    Codes codes_;
    Scratch<uint8_t> tables_;
    std::vector<Weights> weights_;
};

inline std::vector<uint32_t> numbers_below(size_t count) {
    std::vector<uint32_t> numbers(count);
    for (size_t i = 0; i < count; ++i) numbers[i] = i;
    return numbers;
}

}  // namespace lowdim
