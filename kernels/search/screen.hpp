// Gives each row a lower bound from its one-bit code, and passes on those that a query may want.
#pragma once

#include "search/stages.hpp"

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
        for_each_row(bits, count, [&](size_t row) { found.push_back(row); });
        return found;
    }
};

// One thread's part of each segment, when several scan for the same queries.
struct Share {
    size_t index = 0, count = 1;
};

class Screen {
  public:
    // `allowed` is null, or has a bit for each place.
    Screen(const BinaryCodes& codes, const uint64_t* allowed, const ScanBounds& bounds,
           size_t queries, Collector* collectors)
        : codes_(codes),
          allowed_(allowed),
          bounds_(bounds),
          collectors_(collectors),
          tables_(queries * 32 * codes.code_bytes()),
          queries_(queries),
          ends_(stage_ends(codes.code_bytes())) {
        constexpr size_t fewest_places = 8192;  // Before that, the limit has hardly settled.
        const bool may_stage = bounds.staged_widening > 0 && codes.places >= fewest_places &&
                               2 * ends_[0] <= codes.code_bytes();
        while (may_stage && stages_ < stage_count && ends_[stages_] < codes.code_bytes()) ++stages_;
    }

    void prepare(size_t q, const float* rotated, const QueryTerms& terms) {
        const size_t dimensions = 8 * codes_.code_bytes();
        const QueryTables filled = fill_tables(rotated, dimensions, table(q));
        const double widening = stages_ ? bounds_.staged_widening : bounds_.widening;
        const double gain = terms.gain;
        const double length = std::hypot(terms.length * widening, filled.rounding_length);
        Query& query = queries_[q];
        query.weights = {float(terms.own_weight), float(gain * filled.step),
                         float(gain * filled.offset), float(gain * length)};
        // The tests square what the full bound only adds, so they need more of a float's range.
        query.has_stages = stages_ && filled.step > 0 && terms.length > 1e-7 && terms.length < 1e7;
        for (size_t stage = 0; stage < stages_; ++stage)
            query.tests[stage] = {rotated, 8 * ends_[stage],         dimensions, filled.step,
                                  terms,   bounds_.deviations[stage]};
        collectors_[q].set_terms(terms);
    }

    // Offers each query the rows whose bound is within its limit.
    void collect(const std::vector<uint32_t>& queries, Share share) {
        // Queries share each load of the codes, and all of them use a run of rows while it is
        // cached.
        constexpr size_t together = vector_bytes == 64 ? 6 : 4;
        const size_t runs = divide_up(codes_.places, run_rows);
        const size_t end = runs * (share.index + 1) / share.count;
        for (size_t run = runs * share.index / share.count; run < end; ++run) {
            list_blocks(run * run_rows / block_rows);
            if (blocks_in_run_ == 0) continue;
            size_t at = 0;
            for (; at + together <= queries.size(); at += together) scan<together>(&queries[at]);
            for (; at + 2 <= queries.size(); at += 2) scan<2>(&queries[at]);
            if (at < queries.size()) scan<1>(&queries[at]);
        }
    }

  private:
    static constexpr size_t run_rows = 2048, run_blocks = run_rows / block_rows;
    static constexpr size_t blocks_ahead = 3;  // which a lone query fetches while it scans one
    static constexpr size_t test_cost = 6;     // of testing the sums, in code bytes of lookups

    struct Weights {
        float own, step, offset, error;
    };

    struct Query {
        Weights weights;
        bool has_stages;
        std::array<StageTest, stage_count> tests;
        StagePauses pauses;
    };

    // Rows of one block that a query has not ruled out, with their sums so far.
    struct Survivors {
        TableSums sums;
        uint64_t rows;
        uint32_t block, position, query;
    };

    uint8_t* table(size_t query) const { return tables_.data() + query * 32 * codes_.code_bytes(); }

    uint64_t wanted_in(size_t block) const {
        const size_t rows = std::min(block_rows, codes_.places - block * block_rows);
        const uint64_t present = ~uint64_t{0} >> (block_rows - rows);
        return allowed_ ? allowed_[block] & present : present;
    }

    // Lists the blocks of a run that hold an allowed row, and then the next few, to fetch ahead.
    void list_blocks(size_t first) {
        const size_t all = divide_up(codes_.places, block_rows);
        const size_t end = std::min(all, first + run_blocks);
        size_t count = 0;
        for (size_t block = first; block < end; ++block)
            if (!allowed_ || allowed_[block]) blocks_[count++] = block;
        blocks_in_run_ = count;
        if (count == 0) return;
        const size_t last = std::min(all, end + run_blocks);
        for (size_t block = end; count < blocks_in_run_ + blocks_ahead; ++block)
            if (block >= last || !allowed_ || allowed_[block]) blocks_[count++] = block;
        const size_t step = 2 * blocks_in_run_ > run_blocks ? blocks_in_run_ : 1;
        for (size_t at = 0; at < blocks_in_run_; at += step) {
            const size_t span = blocks_[at + step - 1] + 1 - blocks_[at];
            codes_.bits.checked(blocks_[at], span);
            codes_.factors.checked(blocks_[at], span);
        }
    }

    template <size_t count>
    void scan(const uint32_t* queries) {
        bool may_stage = true;
        for (size_t i = 0; i < count; ++i)
            may_stage &= queries_[queries[i]].has_stages &&
                         std::abs(collectors_[queries[i]].bound_limit()) < 1e15f;
        StagePauses& pauses = queries_[queries[0]].pauses;
        if (!may_stage || !pauses.tries_stages()) return scan_whole<count>(queries);
        const size_t vectors = scan_prefixes<count>(queries);
        size_t cost = vectors * (ends_[0] + test_cost);
        for (size_t stage = 1; stage <= stages_; ++stage) {
            const size_t end = stage < stages_ ? ends_[stage] : codes_.code_bytes();
            // Survivors share no loads, which makes their lookups half as dear again in a batch.
            const size_t lookups = (end - ends_[stage - 1]) * (count == 1 ? 2 : 3) / 2;
            cost += survivors_.size() * (lookups + test_cost);
            scan_survivors(stage, end);
        }
        pauses.record(cost < vectors * (codes_.code_bytes() + test_cost));
    }

    // Writes the lower bounds of some rows. Returns a bit for each that is within the limit.
    LOWDIM_INLINE uint64_t bound_rows(const TableSums& sums, size_t block, size_t position,
                                      const Weights& w, float limit, float* lowers) const {
        const float* factors = codes_.factors[block];
        uint64_t kept = 0;
        sums.for_each_vector(position, [&](size_t at, Vector<float> values) {
            const auto estimates =
                multiply_add<float>(values, broadcast(-w.step), broadcast(-w.offset));
            Vector<float> lower = load(factors + at) * w.own;
            lower = multiply_add<float>(load(factors + 2 * block_rows + at), broadcast(-w.error),
                                        lower);
            lower = multiply_add<float>(load(factors + block_rows + at), estimates, lower);
            store(lowers + at, lower);
            kept |= uint64_t(lanes_not_above(lower, broadcast(limit))) << at;
        });
        return kept;
    }

    void offer_rows(size_t query, size_t block, uint64_t rows, const float* lowers) const {
        const float* errors = codes_.factors[block] + 2 * block_rows;
        for_each_bit(rows, [&](size_t at) {
            collectors_[query].offer(codes_.row_at(block * block_rows + at), lowers[at],
                                     errors[at] * queries_[query].weights.error);
        });
    }

    LOWDIM_INLINE void prefetch_factors(size_t block, size_t first_line, size_t end_line) const {
        constexpr size_t line_bytes = block_rows * sizeof(float);
        for (size_t at = first_line * line_bytes; at < end_line * line_bytes; at += cache_line)
            prefetch_at(codes_.factors.data, block * 3 * line_bytes + at);
    }

    template <size_t count>
    __attribute__((noinline)) void scan_whole(const uint32_t* queries) const {
        const uint8_t* tables[count];
        Weights weights[count];
        for (size_t i = 0; i < count; ++i) {
            tables[i] = table(queries[i]);
            weights[i] = queries_[queries[i]].weights;
        }
        for (size_t at = 0; at < blocks_in_run_; ++at) {
            const size_t block = blocks_[at], later = blocks_[at + 2];
            const uint64_t wanted = wanted_in(block);
            if (count == 1 && allowed_) prefetch_factors(later, 0, 3);
            // Rows are passed on only after their block, so that the hot loop holds no call.
            float lowers[count][block_rows];
            uint64_t kept[count] = {};
            for (size_t position = 0; position < block_rows; position += vector_bytes) {
                if (!(wanted & rows_at(position))) continue;
                TableSums sums[count];
                add_entries<count>(codes_.bits[block], position, 0, codes_.code_bytes(), tables,
                                   sums, (later - block) * codes_.bits.columns);
#pragma GCC unroll 8
                for (size_t i = 0; i < count; ++i)
                    kept[i] |= bound_rows(sums[i], block, position, weights[i],
                                          collectors_[queries[i]].bound_limit(), lowers[i]);
            }
            for (size_t i = 0; i < count; ++i)
                offer_rows(queries[i], block, kept[i] & wanted, lowers[i]);
        }
    }

    // Keeps those of some rows that pass a stage's test, and fetches what the next stage reads.
    LOWDIM_INLINE bool passes(Survivors& each, size_t stage) const {
        const StageTest& test = queries_[each.query].tests[stage];
        const float limit = collectors_[each.query].bound_limit();
        const float* factors = codes_.factors[each.block];
        uint64_t kept = 0;
        each.sums.for_each_vector(each.position, [&](size_t at, Vector<float> values) {
            const Vector<float> owns = load(factors + at), gains = load(factors + block_rows + at);
            kept |= uint64_t(test.passing(values, owns, gains, limit)) << at;
        });
        each.rows &= kept;
        if (!each.rows) return false;
        const bool is_last = stage + 1 == stages_;
        const size_t end = is_last ? codes_.code_bytes() : ends_[stage + 1];
        for (size_t byte = ends_[stage]; byte < end; ++byte)
            prefetch_at(codes_.bits[each.block], byte * block_rows);
        if (is_last) prefetch_factors(each.block, 2, 3);
        return true;
    }

    // The first stage. Returns how many vectors of rows it tested.
    template <size_t count>
    __attribute__((noinline)) size_t scan_prefixes(const uint32_t* queries) {
        const uint8_t* tables[count];
        for (size_t i = 0; i < count; ++i) tables[i] = table(queries[i]);
        size_t vectors = 0;
        for (size_t at = 0; at < blocks_in_run_; ++at) {
            const uint32_t block = blocks_[at], later = blocks_[at + blocks_ahead];
            const uint64_t wanted = wanted_in(block);
            size_t ahead = (later - block) * codes_.bits.columns;
            if (count == 1) prefetch_factors(later, 0, 2);
            for (uint32_t position = 0; position < block_rows; position += vector_bytes) {
                if (!(wanted & rows_at(position))) continue;
                TableSums sums[count];
                add_entries<count>(codes_.bits[block], position, 0, ends_[0], tables, sums,
                                   std::exchange(ahead, 0));
                vectors += count;
#pragma GCC unroll 8
                for (size_t i = 0; i < count; ++i) {
                    Survivors each{sums[i], wanted, block, position, queries[i]};
                    if (passes(each, 0)) survivors_.push_back(each);
                }
            }
        }
        return vectors;
    }

    // A later stage, or after them all the full bound.
    __attribute__((noinline)) void scan_survivors(size_t stage, size_t end_byte) {
        size_t kept = 0;
        for (Survivors each : survivors_) {
            const uint8_t* own_table = table(each.query);
            add_entries<1>(codes_.bits[each.block], each.position, ends_[stage - 1], end_byte,
                           &own_table, &each.sums);
            if (stage < stages_) {
                if (passes(each, stage)) survivors_[kept++] = each;
                continue;
            }
            float lowers[block_rows];
            each.rows &=
                bound_rows(each.sums, each.block, each.position, queries_[each.query].weights,
                           collectors_[each.query].bound_limit(), lowers);
            offer_rows(each.query, each.block, each.rows, lowers);
        }
        survivors_.resize(kept);
    }

    const BinaryCodes& codes_;
    const uint64_t* allowed_;
    const ScanBounds& bounds_;
    Collector* collectors_;
    Scratch<uint8_t> tables_;
    std::vector<Query> queries_;
    std::array<size_t, stage_count> ends_;
    size_t stages_ = 0;
    std::array<uint32_t, run_blocks + blocks_ahead> blocks_;
    size_t blocks_in_run_ = 0;
    std::vector<Survivors> survivors_;
};

inline std::vector<uint32_t> numbers_below(size_t count) {
    std::vector<uint32_t> numbers(count);
    for (size_t i = 0; i < count; ++i) numbers[i] = i;
    return numbers;
}

}  // namespace lowdim
