// Updates and reads the rows of linear sketches, as docs/definitions.md defines them.
//
// Integer counters are unsigned here so that they wrap; the caller rules out overflow.
#pragma once

#include <vector>

#include "keys.hpp"

namespace lowdim {

struct SketchRow {
    uint64_t salt;
    uint32_t width;
    bool has_signs;

    // Twice the bucket, plus one if the key counts negatively.
    LOWDIM_INLINE uint32_t slot(uint64_t hash) const {
        const uint64_t mixed = mix(hash + salt);
        return 2 * bucket_of(mixed, width) + (mixed & has_signs);
    }
};

template <class Counter>
struct Updates {
    const uint64_t* hashes;
    const Counter* weights;
    size_t weight_stride;  // 0 if one weight serves every key
    size_t count;

    Counter weight(size_t i) const { return weights[i * weight_stride]; }
};

template <class Counter>
void add_to_row(SketchRow row, Updates<Counter> updates, Counter* __restrict counters) {
    // All but the additions vectorise, and those then overlap their cache misses.
    constexpr size_t run = 256;
    alignas(cache_line) uint32_t buckets[run];
    alignas(cache_line) Counter weights[run];
    for (size_t first = 0; first < updates.count; first += run) {
        const size_t count = std::min(run, updates.count - first);
        const auto place = [&](auto weight_of) {
            for (size_t i = 0; i < count; ++i) {
                const uint64_t mixed = mix(updates.hashes[first + i] + row.salt);
                buckets[i] = bucket_of(mixed, row.width);
                weights[i] = mixed & row.has_signs ? -weight_of(i) : weight_of(i);
            }
        };
        if (updates.weight_stride)
            place([from = updates.weights + first](size_t i) { return from[i]; });
        else
            place([only = updates.weights[0]](size_t) { return only; });
#pragma GCC unroll 4
        for (size_t i = 0; i < count; ++i) counters[buckets[i]] += weights[i];
    }
}

// hash(first, count, out) writes the hashes of a run of the keys, which every row then uses while
// they are in the cache.
template <class Counter, class Hash>
void add_to_rows(const std::vector<SketchRow>& rows, Hash hash, Updates<Counter> updates,
                 Matrix<Counter> counters) {
    // A wide row is worth bringing into the cache only for many keys.
    const size_t run =
        std::min(updates.count, std::clamp<size_t>(counters.columns, 1 << 11, 1 << 17));
    Scratch<uint64_t> hashes(run);
    for (size_t first = 0; first < updates.count; first += run) {
        const size_t count = std::min(run, updates.count - first);
        hash(first, count, hashes.data());
        const Updates<Counter> part{hashes.data(), updates.weights + first * updates.weight_stride,
                                    updates.weight_stride, count};
        for (size_t r = 0; r < rows.size(); ++r) add_to_row(rows[r], part, counters[r]);
    }
}

}  // namespace lowdim
