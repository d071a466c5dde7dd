// Updates the buckets of heavy hitters, which count every bit of the keys that they get.
#pragma once

#include <memory>

#include "sketches.hpp"

namespace lowdim {

// Sums the weights of keys that were seen lately, which takes in most repeats without leaving the
// cache. Writes where each sum's key occurs, and returns how many sums there are.
template <class Counter>
size_t sum_repeats(Updates<Counter> updates, int64_t* firsts, Counter* sums) {
    size_t size = 1;
    while (size < std::min<size_t>(updates.count, 1 << 15)) size *= 2;
    Scratch<uint64_t> seen(size + 1);
    Scratch<uint32_t> numbers(size + 1);
    // No hash that belongs in a place equals what the place starts with.
    size = std::max<size_t>(size, 2), seen[0] = 1;
    size_t count = 0;
    for (size_t i = 0; i < updates.count; ++i) {
        const uint64_t hash = updates.hashes[i];
        const size_t place = hash & (size - 1);
        // Arithmetic, since a branch on this would often be mispredicted.
        const uint32_t is_new = seen[place] != hash;
        const uint32_t number = numbers[place] + (uint32_t(count - numbers[place]) & -is_new);
        firsts[count] = i, sums[count] = 0;
        sums[number] += updates.weight(i);
        seen[place] = hash, numbers[place] = number;
        count += is_new;
    }
    return count;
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
    std::copy_n(key.begin, length, out + 2);
    if (is_cut) std::memcpy(out + 2 + length, &hash, 8);
}

// Adds the weight to those sums whose bit is set, counting from bit `first` of the bytes.
template <class Counter>
LOWDIM_INLINE Vector<Counter> add_where_set(const uint8_t* bytes, size_t first,
                                            Vector<Counter> weight, Vector<Counter> sums) {
#if defined(__AVX512F__)
    if constexpr (sizeof(Counter) == 2)
        return (Vector<Counter>)_mm512_mask_add_epi16((__m512i)sums,
                                                      read_unaligned<uint32_t>(bytes + first / 8),
                                                      (__m512i)sums, (__m512i)weight);
#endif
    using Bits = std::conditional_t<sizeof(Counter) == 2, uint16_t, uint64_t>;
    Vector<Bits> lane_bits;
    for (size_t lane = 0; lane < lanes<Bits>; ++lane) lane_bits[lane] = Bits(1u << lane);
    const Bits bits = lanes<Bits> > 8 ? read_unaligned<uint16_t>(bytes + first / 8)
                                      : bytes[first / 8] >> first % 8;
    return (broadcast(bits) & lane_bits) != 0 ? sums + weight : sums;
}

// Spellings are padded to a multiple of this: nine of the widest vectors of 16-bit sums, which
// hold one of the default length.
constexpr size_t spelling_unit = 36;
constexpr size_t prefetched_updates = 12;

template <class Counter>
struct SpelledUpdate {
    const uint8_t* spelling;
    Counter weight;
};

// Sums in registers, as `Sum`, and only then adds to the bucket's counters.
template <class Sum, class Counter>
LOWDIM_INLINE void add_to_bucket(const SpelledUpdate<Counter>* updates, size_t count, size_t bits,
                                 Counter* __restrict counters) {
    constexpr size_t vectors = 9, run = vectors * lanes<Sum>;
    for (size_t first = 0; first < bits; first += run) {
        Vector<Sum> sums[vectors] = {};
        for (size_t i = 0; i < count; ++i) {
            const uint8_t* later = updates[i + prefetched_updates].spelling + first / 8;
            __builtin_prefetch(later), __builtin_prefetch(later + (run - 1) / 8);
            const Vector<Sum> weight = broadcast(Sum(updates[i].weight));
#pragma GCC unroll 9
            for (size_t v = 0; v < vectors; ++v)
                sums[v] = add_where_set<Sum>(updates[i].spelling, first + v * lanes<Sum>, weight,
                                             sums[v]);
        }
        Sum totals[run];
#pragma GCC unroll 9
        for (size_t v = 0; v < vectors; ++v) store(totals + v * lanes<Sum>, sums[v]);
        for (size_t bit = 0; bit < std::min(run, bits - first); ++bit)
            counters[first + bit] +=
                sizeof(Sum) == 2 ? Counter(int16_t(totals[bit])) : Counter(totals[bit]);
    }
}

// Each bucket has a counter for every bit of a spelling, and then its total.
template <class Counter>
void add_spellings(SketchRow row, Updates<Counter> updates, Matrix<const uint8_t> spellings,
                   Matrix<Counter> buckets) {
    // Taken bucket by bucket, the keys visit each bucket's many counters only once.
    std::vector<uint32_t> slots(updates.count), ends(row.width + 1);
    for (size_t i = 0; i < updates.count; ++i) slots[i] = row.slot(updates.hashes[i]);
    for (uint32_t slot : slots) ++ends[slot / 2 + 1];
    for (size_t bucket = 0; bucket < row.width; ++bucket) ends[bucket + 1] += ends[bucket];
    const std::unique_ptr<SpelledUpdate<Counter>[]> sorted(
        new SpelledUpdate<Counter>[updates.count + prefetched_updates]);
    std::fill_n(&sorted[updates.count], prefetched_updates,
                SpelledUpdate<Counter>{spellings[0], 0});
    for (size_t i = 0; i < updates.count; ++i)
        sorted[ends[slots[i] / 2]++] = {spellings[i],
                                        updates.weight(i) * Counter(1 - 2 * int64_t(slots[i] % 2))};

    const size_t bits = buckets.columns - 1;
    for (size_t bucket = 0, first = 0; bucket < row.width; first = ends[bucket++]) {
        const size_t count = ends[bucket] - first;
        if (count == 0) continue;
        Counter total = 0;
        uint64_t reach = 0;
        for (size_t i = first; i < ends[bucket]; ++i) {
            const Counter weight = sorted[i].weight;
            total += weight;
            if constexpr (std::is_integral_v<Counter>)
                reach += std::min({weight, -weight, Counter{1} << 15});
        }
        buckets[bucket][bits] += total;
        // Small integers are summed in 16 bits, which takes a quarter of the vectors.
        if constexpr (std::is_integral_v<Counter>) {
            if (reach <= INT16_MAX) {
                add_to_bucket<uint16_t>(&sorted[first], count, bits, buckets[bucket]);
                continue;
            }
        }
        add_to_bucket<Counter>(&sorted[first], count, bits, buckets[bucket]);
    }
}

}  // namespace lowdim
