// Shingles, MinHash signatures and their band keys, as docs/definitions.md defines them.
//
// A text becomes the set of its shingles, which are its runs of a few words or characters. Each
// slot of a set's MinHash signature holds the least of some hashes of its elements, and two sets
// agree in a slot with a probability that is their Jaccard similarity. For locality-sensitive
// hashing, the signature is cut into bands, and each band is hashed to a key that similar sets are
// likely to share.
#pragma once

#include <memory>
#include <vector>

#include "applications/similarity/fast_sketching.hpp"
#include "core/word_splitting.hpp"

namespace lowdim {

// Returns a hash of a sequence of hashes, in which order matters.
LOWDIM_INLINE uint64_t hash_sequence(const uint64_t* parts, size_t count, uint64_t start) {
    for (size_t i = 0; i < count; ++i) start = mix(start + parts[i]);
    return start;
}

// Replaces `tokens` with the hash of each word of a text.
inline void hash_words(Text text, std::vector<uint64_t>& tokens) {
    tokens.resize(divide_up(text.size(), 2));
    BatchHasher hasher(tokens.data(), text.begin);
    size_t count = 0;
    for_each_word(text, [&](Text word) {
        hasher.add(word.begin, word.size(), text_key);
        ++count;
    });
    hasher.finish();
    tokens.resize(count);
}

// Appends the hash of each UTF-8 character of a word, after that of a space unless it is the first.
inline void add_characters(Text word, std::vector<uint64_t>& tokens) {
    if (!tokens.empty()) tokens.push_back(mix(uint64_t{' '}));
    for (const char* at = word.begin; at < word.end;) {
        uint64_t character = uint8_t(*at);
        ++at;
        // The later bytes of a character have 10 as their top bits.
        for (; at < word.end && (*at & 0xC0) == 0x80; ++at)
            character = (character << 8) | uint8_t(*at);
        tokens.push_back(mix(character));
    }
}

// Replaces `tokens` with the hash of each UTF-8 character of a text, with one space between words.
inline void hash_characters(Text text, std::vector<uint64_t>& tokens) {
    tokens.clear();
    for_each_word(text, [&](Text word) { add_characters(word, tokens); });
}

// Appends the hash of each run of `length` words, or characters, in a normalised text. A text with
// fewer is one shingle, and an empty one has none. `tokens` is working memory.
inline void add_shingles(Text text, size_t length, bool by_character, std::vector<uint64_t>& tokens,
                         std::vector<uint64_t>& shingles) {
    if (by_character)
        hash_characters(text, tokens);
    else
        hash_words(text, tokens);
    if (tokens.empty()) return;
    length = std::min(length, tokens.size());
    const size_t count = tokens.size() - length + 1;
    const size_t first = shingles.size();
    // This is hash_sequence(run, length, length) for all the runs at once.
    shingles.resize(first + count, length);
    uint64_t* __restrict out = shingles.data() + first;
    for (size_t step = 0; step < length; ++step)
        for (size_t i = 0; i < count; ++i) out[i] = mix(out[i] + tokens[i + step]);
}

// Writes the signatures of sets of text keys. Key i lies between offsets[i] and offsets[i + 1] in
// `text`, as in Arrow, and `starts` has the number of each set's first key.
template <class Offset>
void minhash_texts(uint64_t salt, const int64_t* starts, const char* text, const Offset* offsets,
                   Matrix<uint64_t> out) {
    const size_t count = starts[out.rows];
    const std::unique_ptr<uint64_t[]> hashes(new uint64_t[count]);  // A vector would clear them.
    LengthGroups groups;
    for (size_t i = 0; i < count; ++i) {
        const Text key{text + offsets[i], text + offsets[i + 1]};
        const bool may_read_before = size_t(offsets[i + 1]) >= LengthGroups::window;
        if (key.size() < LengthGroups::window && may_read_before)
            groups.add(key, &hashes[i]);
        else
            hashes[i] = xxh64(key.begin, key.size(), text_key);
    }
    groups.finish();
    minhash_sets(salt, starts, hashes.get(), out);
}

// Writes each signature's key in each band, which is a hash of the band's slots.
inline void minhash_bands(Matrix<const uint64_t> signatures, size_t slots_per_band,
                          Matrix<uint64_t> keys) {
    for (size_t row = 0; row < signatures.rows; ++row)
        for (size_t band = 0; band < keys.columns; ++band)
            keys[row][band] =
                hash_sequence(signatures[row] + band * slots_per_band, slots_per_band, band);
}

// Writes each SimHash signature's key in each band, which is a hash of the band's bits.
inline void simhash_bands(Matrix<const uint8_t> signatures, size_t bits_per_band,
                          Matrix<uint64_t> keys) {
    for (size_t row = 0; row < signatures.rows; ++row) {
        size_t bit = 0;
        for (size_t band = 0; band < keys.columns; ++band) {
            uint64_t key = mix(uint64_t{band} + 1);
            const size_t end = bit + bits_per_band;
            while (bit < end) {
                // The band's bits are taken a byte, or the part of a byte, at a time.
                const size_t count = std::min(8 - bit % 8, end - bit);
                key = mix(key + ((signatures[row][bit / 8] >> (bit % 8)) & ((1u << count) - 1)));
                bit += count;
            }
            keys[row][band] = key;
        }
    }
}

}  // namespace lowdim
