// Updates the buckets of the sketch of heavy hitters, from which the heaviest keys can be read
// back.
//
// This is group testing, as in Cormode and Muthukrishnan's "What's hot and what's not" (2005). Each
// key is written as a string of bits of one fixed length, its spelling. A bucket has a counter for
// each bit, and one for its total. A key adds its weight to the total, and to the counters of the
// bits that are set in its spelling. If one key outweighs the rest of its bucket, each counter is
// near either the total or zero, and so shows that key's bit.
#pragma once

#include <cstdlib>

#include "applications/sketches/counters.hpp"

namespace lowdim {

// A table of this many places catches most repeats without leaving the cache.
constexpr size_t cached_places = 1 << 15;

// Sums the weights of repeated keys, so that fewer updates are left. It remembers only the last key
// in each place of a table, so a key may still have several sums. Writes each sum and the index of
// its key, and returns their number.
template <class Counter>
size_t sum_repeats(Updates<Counter> updates, int64_t* firsts, Counter* sums,
                   size_t most_places = cached_places) {
    size_t size = 1;
    while (size < std::min(updates.count, most_places)) size *= 2;
    Scratch<uint64_t> seen(size + 1);     // the last hash in each place
    Scratch<uint32_t> numbers(size + 1);  // the sum that it goes to
    // No place may start with a hash that belongs in it. All start as 0, which belongs in place 0.
    size = std::max<size_t>(size, 2);
    seen[0] = 1;
    size_t count = 0;
    for (size_t i = 0; i < updates.count; ++i) {
        const uint64_t hash = updates.hashes[i];
        const size_t place = hash & (size - 1);
        // The number is  is_new ? count : numbers[place], without a branch, which would often be
        // mispredicted.
        const uint32_t is_new = seen[place] != hash;
        const uint32_t number = numbers[place] + (uint32_t(count - numbers[place]) & -is_new);
        firsts[count] = i;
        sums[count] = 0;
        sums[number] += updates.weight(i);
        seen[place] = hash;
        numbers[place] = number;
        count += is_new;
    }
    return count;
}

// Does as sum_repeats, and then sums the repeats that are left among many sums, in a large table.
// Floats get only the first pass, since the order of their additions decides how they round.
template <class Counter>
size_t sum_repeats_twice(Updates<Counter> updates, int64_t* firsts, Counter* sums) {
    constexpr size_t most_places = 1 << 19;
    const size_t count = sum_repeats(updates, firsts, sums);
    if (!std::is_integral_v<Counter> || count <= 2 * cached_places) return count;
    const std::vector<int64_t> earlier_firsts(firsts, firsts + count);
    const std::vector<Counter> weights(sums, sums + count);
    std::vector<uint64_t> hashes(count);
    for (size_t i = 0; i < count; ++i) hashes[i] = updates.hashes[firsts[i]];
    const size_t left =
        sum_repeats<Counter>({hashes.data(), weights.data(), 1, count}, firsts, sums, most_places);
    for (size_t i = 0; i < left; ++i) firsts[i] = earlier_firsts[firsts[i]];
    return left;
}

// The kind, beside those of KeyKind, of a text that was too long to be spelled whole.
constexpr uint8_t cut_key = 3;

// Writes a key's spelling to `out`, which starts as zeros: 16 bits of 4 * length + kind, and then
// the key's bytes. A text longer than `longest` is cut to `prefix` bytes, which its hash follows.
inline void spell_key(Text key, uint8_t kind, uint64_t hash, size_t longest, size_t prefix,
                      uint8_t* out) {
    const bool is_cut = key.size() > longest;
    const size_t length = is_cut ? prefix : key.size();
    const uint16_t header = uint16_t((length << 2) | (is_cut ? cut_key : kind));
    std::memcpy(out, &header, 2);
    std::copy_n(key.begin, length, out + 2);
    if (is_cut) std::memcpy(out + 2 + length, &hash, 8);
}

// Returns how many of a spelling's first bytes spell_key has written. The rest are zeros.
inline size_t written_bytes(const uint8_t* spelling) {
    const uint16_t header = read_unaligned<uint16_t>(spelling);
    return 2 + (header >> 2) + ((header & 3) == cut_key ? 8 : 0);
}

// Spellings are padded to a multiple of this many bytes, whose bits fill the widest vector of
// bytes.
constexpr size_t spelling_unit = 8;

// A shuffle of a vector that repeats one word. It gives lane i the byte that holds the word's bit
// i.
struct ByteOfBit {
    static constexpr unsigned source(size_t lane) { return lane / 16 * 16 + lane / 8; }
};

// Returns the vector whose lane i has only bit i % 8 set.
template <class Bits, size_t... lane>
constexpr Vector<Bits> one_bit_each(std::index_sequence<lane...>) {
    return Vector<Bits>{Bits(1u << (lane % 8))...};
}

// Adds the weight to each of `count` sums whose bit is set. The bits and the sums must have room
// for a whole number of vectors.
template <class Sum>
LOWDIM_INLINE void add_where_set(const uint8_t* bits, size_t count, Sum weight,
                                 Sum* __restrict sums) {
    using Bits = BitsOf<Sum>;
    constexpr Vector<Bits> lane_bits = one_bit_each<Bits>(std::make_index_sequence<lanes<Bits>>{});
    const Vector<Sum> weights = broadcast(weight);
#pragma GCC unroll 2
    for (size_t first = 0; first < count; first += lanes<Sum>) {
        Vector<Bits> spread;
        if constexpr (sizeof(Sum) == 1) {
            using Word = Unsigned<vector_bytes / 8>;
            const auto words = (Vector<Bits>)broadcast(read_unaligned<Word>(bits + first / 8));
            spread = shuffle<ByteOfBit, Bits>(words, words);
        } else {
            spread = broadcast<Bits>(bits[first / 8] >> (first % 8));
        }
        store(sums + first,
              load(sums + first) + ((spread & lane_bits) == lane_bits ? weights : Vector<Sum>{}));
    }
}

// A buffer for the buckets' counters, which sums small weights in bytes, an eighth of the size. A
// bucket's bytes are flushed to its counters before any of them could overflow.
class ByteSums {
  public:
    explicit ByteSums(Matrix<uint64_t> buckets)
        : buckets_(buckets),
          bits_(buckets.columns - 1),
          stride_(divide_up(bits_, cache_line) * cache_line),
          sums_(buckets.rows * stride_),
          magnitudes_(buckets.rows),
          totals_(buckets.rows) {}

    // Returns whether a weight, read as signed, is from -largest to largest.
    static bool takes(uint64_t weight) { return weight + largest <= 2 * largest; }

    LOWDIM_INLINE void prefetch(size_t bucket) const {
        for (size_t at = 0; at < stride_; at += cache_line)
            __builtin_prefetch(&sums_[bucket * stride_ + at]);
    }

    // Adds a small weight to a bucket's total, and to the sums of the spelling's bits.
    LOWDIM_INLINE void add(size_t bucket, const uint8_t* spelling, int8_t weight) {
        if (magnitudes_[bucket] + std::abs(weight) > INT8_MAX) flush(bucket);
        magnitudes_[bucket] += std::abs(weight);
        totals_[bucket] += weight;
        add_where_set<uint8_t>(spelling, bits_, weight, &sums_[bucket * stride_]);
    }

    // Adds a bucket's sums to its counters, and clears them.
    void flush(size_t bucket) {
        if (magnitudes_[bucket] == 0) return;
        magnitudes_[bucket] = 0;
        uint8_t* __restrict sums = &sums_[bucket * stride_];
        uint64_t* __restrict counters = buckets_[bucket];
        const size_t bits = bits_;
        for (size_t bit = 0; bit < bits; ++bit) counters[bit] += int8_t(sums[bit]);
        counters[bits_] += totals_[bucket];
        totals_[bucket] = 0;
        std::fill_n(sums, stride_, 0);
    }

  private:
    static constexpr uint64_t largest = 64;  // the largest weight that it takes
    Matrix<uint64_t> buckets_;               // the counters
    size_t bits_;                            // the bits in a spelling
    size_t stride_;                          // bits_, rounded up to whole cache lines
    Scratch<uint8_t> sums_;                  // stride_ bytes for each bucket
    Scratch<int32_t> magnitudes_;  // each bucket's sum of absolute weights, which bounds its bytes
    Scratch<int32_t> totals_;      // each bucket's sum of weights
};

// Adds each key's weight to its bucket in one row. A bucket has a counter for each bit of a
// spelling, and then its total.
template <class Counter>
void add_spellings(SketchRow row, Updates<Counter> updates, Matrix<const uint8_t> spellings,
                   Matrix<Counter> buckets) {
    constexpr size_t ahead = 4;  // how far prefetching runs ahead
    const size_t bits = buckets.columns - 1;
    std::vector<uint32_t> slots(updates.count + ahead);
    for (size_t i = 0; i < updates.count; ++i) slots[i] = row.slot(updates.hashes[i]);
    const auto weight_of = [&](size_t i) {
        return updates.weight(i) * Counter(1 - 2 * int64_t(slots[i] % 2));
    };
    const auto add_directly = [&](size_t i) {
        const size_t written_bits = std::min(bits, 8 * written_bytes(spellings[i]));
        add_where_set(spellings[i], written_bits, weight_of(i), buckets[slots[i] / 2]);
        buckets[slots[i] / 2][bits] += weight_of(i);
    };

    if constexpr (std::is_integral_v<Counter>) {
        // The buffer repays its last flush only if each bucket gets several keys.
        if (updates.count > 2 * row.width) {
            ByteSums sums(buckets);
            for (size_t i = 0; i < updates.count; ++i) {
                sums.prefetch(slots[i + ahead] / 2);
                if (ByteSums::takes(weight_of(i)))
                    sums.add(slots[i] / 2, spellings[i], int8_t(weight_of(i)));
                else
                    add_directly(i);
            }
            for (size_t bucket = 0; bucket < row.width; ++bucket) sums.flush(bucket);
            return;
        }
    }
    for (size_t i = 0; i < updates.count; ++i) {
        // Each byte of a spelling has eight counters, which are as large as a cache line.
        const size_t later = std::min(i + ahead, updates.count - 1);
        const Counter* bucket = buckets[slots[later] / 2];
        const size_t written_bits = std::min(bits, 8 * written_bytes(spellings[later]));
        for (size_t bit = 0; bit <= written_bits; bit += 8) __builtin_prefetch(bucket + bit);
        __builtin_prefetch(bucket + bits);
        add_directly(i);
    }
}

}  // namespace lowdim
