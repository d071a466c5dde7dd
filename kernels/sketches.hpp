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
LOWDIM_INLINE Counter with_sign(Counter weight, uint32_t slot) {
    return weight * Counter(1 - 2 * int64_t(slot & 1));
}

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

// Sums the weights of equal hashes. Writes where each first occurs, and returns how many differ.
template <class Counter>
size_t sum_repeats(Updates<Counter> updates, int64_t* firsts, Counter* sums) {
    struct Slot {
        uint64_t hash;
        size_t number;  // from 1
    };
    std::vector<Slot> slots(1 << 12);
    const auto find = [&](uint64_t hash) -> Slot& {
        size_t at = hash & (slots.size() - 1);
        while (slots[at].number && slots[at].hash != hash) at = (at + 1) & (slots.size() - 1);
        return slots[at];
    };
    size_t distinct = 0;
    for (size_t i = 0; i < updates.count; ++i) {
        __builtin_prefetch(
            &slots[updates.hashes[std::min(i + 16, updates.count - 1)] & (slots.size() - 1)]);
        Slot& slot = find(updates.hashes[i]);
        if (slot.number) {
            sums[slot.number - 1] += updates.weight(i);
            continue;
        }
        firsts[distinct] = i;
        sums[distinct] = updates.weight(i);
        slot = {updates.hashes[i], ++distinct};
        if (2 * distinct > slots.size()) {
            for (const Slot& old : std::exchange(slots, std::vector<Slot>(4 * slots.size())))
                if (old.number) find(old.hash) = old;
        }
    }
    return distinct;
}

// A key as heavy hitters record it: its kind and length, then its bytes, then zeros. A text longer
// than `longest` is cut to `prefix` bytes, which its hash follows.
constexpr uint8_t cut_key = 3;

inline void spell_key(Text key, uint8_t kind, uint64_t hash, size_t longest, size_t prefix,
                      uint8_t* out) {
    const bool is_cut = key.size() > longest;
    const size_t length = is_cut ? prefix : key.size();
    const uint16_t header = uint16_t(length << 2 | (is_cut ? cut_key : kind));
    std::memcpy(out, &header, 2);
    std::memcpy(out + 2, key.begin, length);
    if (is_cut) std::memcpy(out + 2 + length, &hash, 8);
}

// Adds the weight to the counter of each set bit in a byte.
template <class Counter>
LOWDIM_INLINE void add_where_set(uint8_t bits, Counter weight, Counter* counters) {
    Vector<uint64_t> lane_bits;
    for (size_t lane = 0; lane < lanes<uint64_t>; ++lane) lane_bits[lane] = 1 << lane;
    for (size_t at = 0; at < 8; at += lanes<Counter>) {
        const Vector<Counter> before = load(counters + at);
        store(counters + at,
              (broadcast<uint64_t>(bits >> at) & lane_bits) != 0 ? before + weight : before);
    }
}

// Each bucket has a counter for every bit of a spelling, and then its total.
template <class Counter>
void add_spellings(SketchRow row, Updates<Counter> updates, Matrix<const uint8_t> spellings,
                   Matrix<Counter> buckets) {
    // Taking the keys bucket by bucket keeps each bucket's many counters in the nearest cache.
    std::vector<uint32_t> slots(updates.count), starts(row.width + 1), order(updates.count);
    for (size_t i = 0; i < updates.count; ++i) slots[i] = row.slot(updates.hashes[i]);
    for (uint32_t slot : slots) ++starts[slot / 2 + 1];
    for (size_t bucket = 0; bucket < row.width; ++bucket) starts[bucket + 1] += starts[bucket];
    for (size_t i = 0; i < updates.count; ++i) order[starts[slots[i] / 2]++] = uint32_t(i);
    for (size_t turn = 0; turn < updates.count; ++turn) {
        const size_t i = order[turn], later = order[std::min(turn + 8, updates.count - 1)];
        __builtin_prefetch(spellings[later]);
        __builtin_prefetch(&slots[later]);
        __builtin_prefetch(updates.weights + later * updates.weight_stride);
        const Counter weight = with_sign(updates.weight(i), slots[i]);
        Counter* counters = buckets[slots[i] / 2];
        const uint16_t header = read_unaligned<uint16_t>(spellings[i]);
        const size_t used =
            std::min<size_t>(spellings.columns, 2 + (header >> 2) + 8 * (header % 4 == cut_key));
        for (size_t byte = 0; byte < used; ++byte)
            add_where_set(spellings[i][byte], weight, counters + 8 * byte);
        counters[8 * spellings.columns] += weight;
    }
}

}  // namespace lowdim
