// Gives each row a lower bound from its one-bit code, and passes on those that a query may want.
#pragma once

#include "search/collector.hpp"
#include "search/one_bit_scan.hpp"

namespace lowdim {

// Rows stand at places, in blocks of 64.
struct BinaryCodes {
    Stored<uint8_t> bits;  // a row for each block; no columns if every row is to be measured
    // For each block, three lines of 64: what a row adds by itself, what its estimate is
    // multiplied by, and its error for a query of length 1.
    Stored<float> factors;
    size_t places;
    double largest_own;   // the largest size of the first of those
    const int64_t* rows;  // at each place; null if row i is at place i

    size_t code_bytes() const { return bits.columns / block_rows; }
    size_t row_at(size_t place) const { return rows ? size_t(rows[place]) : place; }
};

// Copies the codes of some rows to consecutive places of new blocks.
inline void gather_codes(const BinaryCodes& from, const int64_t* rows, size_t count, uint8_t* bits,
                         float* factors) {
    const size_t bytes = from.code_bytes();
    for (size_t to = 0; bytes && to < count; ++to) {
        const size_t row = rows[to], block = to / block_rows;
        const uint8_t* source = from.bits.checked(row / block_rows) + position_in_block(row);
        const float* terms = from.factors.checked(row / block_rows) + row % block_rows;
        uint8_t* target = bits + block * block_rows * bytes + position_in_block(to);
        for (size_t i = 0; i < bytes; ++i) target[i * block_rows] = source[i * block_rows];
        for (size_t i = 0; i < 3; ++i)
            factors[(2 * block + i) * block_rows + to] = terms[i * block_rows];
    }
}

// The codes of the rows that a filter allows.
struct GatheredCodes {
    std::vector<int64_t> rows;
    Scratch<uint8_t> bits;
    Scratch<float> factors;
    BinaryCodes codes;

    GatheredCodes(const BinaryCodes& from, const uint64_t* allowed)
        : rows(set_bits(allowed, from.places)),
          bits(blocks() * from.bits.columns),
          factors(blocks() * from.factors.columns),
          codes{{{bits.data(), blocks(), from.bits.columns}, {}},
                {{factors.data(), blocks(), from.factors.columns}, {}},
                rows.size(),
                from.largest_own,
                rows.data()} {
        gather_codes(from, rows.data(), rows.size(), bits.data(), factors.data());
    }

  private:
    size_t blocks() const { return divide_up(rows.size(), block_rows); }

    static std::vector<int64_t> set_bits(const uint64_t* bits, size_t count) {
        std::vector<int64_t> found;
        for (size_t first = 0; first < count; first += 64)
            for_each_bit(bits[first / 64], [&](size_t bit) {
                if (first + bit < count) found.push_back(first + bit);
            });
        return found;
    }
};

// One thread's part of each segment, when several scan for the same queries.
struct Share {
    size_t index = 0, count = 1;
};

class Screen {
  public:
    Screen(const BinaryCodes& codes, size_t queries)
        : codes_(codes), tables_(queries * 32 * codes.code_bytes()), weights_(queries) {}

    void prepare(size_t query, const float* rotated, const QueryTerms& terms) {
        const QueryTables filled = fill_tables(rotated, 8 * codes_.code_bytes(), table(query));
        const double gain = terms.gain, length = std::hypot(terms.length, filled.rounding_length);
        weights_[query] = {float(terms.own_weight), float(gain * filled.step),
                           float(gain * filled.offset), float(gain * length)};
    }

    // Offers each query the rows whose bound is within its limit. `allowed` is null, or has a bit
    // for each place.
    void collect(const std::vector<uint32_t>& queries, const uint64_t* allowed, Share share,
                 Collector* collectors) const {
        // Queries share each load of the codes, and all of them use a run of rows while it is
        // cached.
        constexpr size_t together = vector_bytes == 64 ? 6 : 4, run = 2048;
        const size_t runs = divide_up(codes_.places, run);
        const size_t end = runs * (share.index + 1) / share.count * run;
        for (size_t start = runs * share.index / share.count * run; start < end; start += run) {
            const size_t stop = std::min(codes_.places, start + run);
            const size_t blocks = divide_up(stop - start, block_rows);
            codes_.bits.checked(start / block_rows, blocks);
            codes_.factors.checked(start / block_rows, blocks);
            size_t at = 0;
            for (; at + together <= queries.size(); at += together)
                scan_run<together>(start, stop, &queries[at], allowed, collectors);
            for (; at + 2 <= queries.size(); at += 2)
                scan_run<2>(start, stop, &queries[at], allowed, collectors);
            if (at < queries.size()) scan_run<1>(start, stop, &queries[at], allowed, collectors);
        }
    }

  private:
    struct Weights {
        float own, step, offset, error;
    };

    uint8_t* table(size_t query) const { return tables_.data() + query * 32 * codes_.code_bytes(); }

    // The bytes from a block to the next but one that holds an allowed row.
    size_t distance_to_fetch(size_t block, const uint64_t* allowed) const {
        const size_t last = std::min(block + 32, (codes_.places - 1) / block_rows);
        size_t next = block;
        for (int found = 0; found < 2 && next < last;) found += allowed[++next] != 0;
        return (next - block) * codes_.bits.columns;
    }

    template <size_t count>
    __attribute__((noinline)) void scan_run(size_t first, size_t end, const uint32_t* queries,
                                            const uint64_t* allowed, Collector* collectors) const {
        const uint8_t* tables[count];
        Weights weights[count];
        for (size_t i = 0; i < count; ++i)
            tables[i] = table(queries[i]), weights[i] = weights_[queries[i]];
        for (size_t block = first; block < end; block += block_rows) {
            const uint64_t present =
                ~uint64_t{0} >> (block_rows - std::min(block_rows, end - block));
            const uint64_t wanted = allowed ? allowed[block / block_rows] & present : present;
            if (!wanted) continue;
            const float* factors = codes_.factors[block / block_rows];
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
                kept[i] |= uint64_t(lanes_not_above(
                               lower, broadcast(collectors[queries[i]].bound_limit())))
                           << at;
            };
            const size_t ahead =
                count == 1 && allowed ? distance_to_fetch(block / block_rows, allowed) : 4096;
            scan_block<count>(codes_.bits[block / block_rows], codes_.code_bytes(), tables, screen,
                              ahead);
            for (size_t i = 0; i < count; ++i)
                for_each_bit(kept[i] & wanted, [&](size_t at) {
                    collectors[queries[i]].offer(codes_.row_at(block + at), lowers[i][at],
                                                 factors[2 * block_rows + at] * weights[i].error);
                });
        }
    }

    const BinaryCodes& codes_;
    Scratch<uint8_t> tables_;
    std::vector<Weights> weights_;
};

inline std::vector<uint32_t> numbers_below(size_t count) {
    std::vector<uint32_t> numbers(count);
    for (size_t i = 0; i < count; ++i) numbers[i] = i;
    return numbers;
}

}  // namespace lowdim
