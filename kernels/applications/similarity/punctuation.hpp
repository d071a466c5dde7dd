// The shingles of a text in several forms of punctuation, from one pass over its bytes.
//
// A form deletes some of ASCII's punctuation marks, and makes spaces of the others. The text is cut
// once into pieces, at every mark and space, and each piece is hashed once. A form's words are
// those pieces, except that two are joined if it deletes all that lies between them, as in "it's".
// Only such words, which are few, are hashed again.
//
// These hashes are never saved, so they are quicker ones than MinHash's.
#pragma once

#include <string>
#include <vector>

#include "applications/similarity/minhash.hpp"

namespace lowdim {

// How texts become shingles.
struct ShingleRule {
    size_t length;                  // the words, or characters, in a shingle
    bool by_character;              // whether it is characters
    const uint8_t* deleting_forms;  // For each byte, bit f is set if form f deletes it.
};

// Reads texts one at a time, and gives each one's shingles in any form of punctuation.
class PunctuatedText {
  public:
    static constexpr size_t most_forms = 8;

    explicit PunctuatedText(ShingleRule rule) : rule_(rule) {}

    // Replaces the present text with another, which is normalised but for ASCII's capitals.
    void read(Text text) {
        text_.assign(text.begin, text.end);
        for (char& byte : text_) byte += uint8_t(byte - 'A') < 26 ? 'a' - 'A' : 0;
        text_.append(block_bytes + word_padding, ' ');
        find_pieces(text.size());
        if (!rule_.by_character) hash_pieces();
        has_shingles_ = false;
    }

    // Returns the text's shingles in one form, in order. They last until the next call.
    const std::vector<uint64_t>& shingles(size_t form) {
        const auto is_in_form = [&](const Join& join) { return join.forms >> form & 1; };
        const auto is_unchanged = [&](const Join& join) {
            return (join.forms >> form & 1) == (join.forms >> last_form_ & 1);
        };
        if (has_shingles_ && std::all_of(joins_.begin(), joins_.end(), is_unchanged))
            return shingles_;
        tokens_.clear();
        size_t done = 0;  // the number of pieces whose tokens have been added
        for (size_t i = 0; i < joins_.size(); ++i) {
            if (!is_in_form(joins_[i])) continue;
            const size_t first = joins_[i].piece - 1;
            while (i + 1 < joins_.size() && is_in_form(joins_[i + 1]) &&
                   joins_[i + 1].piece == joins_[i].piece + 1)
                ++i;
            add_pieces(done, first);
            done = joins_[i].piece + 1;
            add_joined_word(first, done);
        }
        add_pieces(done, piece_count_);
        hash_runs();
        has_shingles_ = true;
        last_form_ = form;
        return shingles_;
    }

  private:
    static constexpr size_t block_bytes = 64;   // a byte for each bit of a mask
    static constexpr size_t word_padding = 16;  // hash_word may read this far from a word's start.

    // A piece that some forms join to the one before it.
    struct Join {
        size_t piece;
        uint8_t forms;  // a bit for each of them
    };

    LOWDIM_INLINE static auto is_between(Vector<uint8_t> c, uint8_t first, uint8_t last) {
        return c - first <= uint8_t(last - first);
    }

    LOWDIM_INLINE static auto is_space(Vector<uint8_t> c) {
        return is_between(c, 9, 13) | is_between(c, 28, ' ');
    }

    LOWDIM_INLINE static auto is_mark(Vector<uint8_t> c) {
        return is_between(c, '!', '/') | is_between(c, ':', '@') | is_between(c, '[', '`') |
               is_between(c, '{', '~');
    }

    // Returns a word's hash, with no branch on its length unless it is long.
    LOWDIM_INLINE static uint64_t hash_word(Text word) {
        const size_t size = word.size();
        if (size > word_padding) return xxh64(word.begin, size, text_key);
        // Masks that are read `size` bytes before the zeros keep just the word's own bytes.
        static constexpr uint64_t ones_then_zeros[4] = {~uint64_t{0}, ~uint64_t{0}, 0, 0};
        const char* masks = reinterpret_cast<const char*>(ones_then_zeros + 2) - size;
        const auto half = [&](size_t at) {
            return read_unaligned<uint64_t>(word.begin + at) & read_unaligned<uint64_t>(masks + at);
        };
        return mix(half(0) + first_mix_step(half(8) + size * golden_ratio_word));
    }

    Text piece(size_t i) const {
        return {text_.data() + edges_[2 * i], text_.data() + edges_[2 * i + 1]};
    }

    // Finds the edges of the pieces, and the joins between them.
    void find_pieces(size_t size) {
        joins_.clear();
        size_t count = 0;
        uint64_t is_within = 0;  // whether the last block ended within a piece
        uint64_t carry = 0;      // whether it ended in marks that directly follow a piece
        // The first byte of padding ends the last piece.
        for (size_t at = 0; at <= size; at += block_bytes) {
            if (edges_.size() < count + block_bytes) edges_.resize(2 * count + block_bytes);
            const auto where = [block = text_.data() + at](auto test) {
                return characters_where(block, block + block_bytes, test);
            };
            const uint64_t marks = where([](auto bytes) { return is_mark(bytes); });
            const uint64_t in_piece = ~marks & ~where([](auto bytes) { return is_space(bytes); });
            const uint64_t after_piece = in_piece << 1 | is_within;
            const uint64_t is_edge = in_piece ^ after_piece;
            const size_t count_before = count;
            size_t* const edges = edges_.data();
            for_each_bit(is_edge, [&](size_t bit) {
                edges[count] = at + bit;
                ++count;
            });
            // Adding 1 at the start of a run of marks carries to the byte after the run. If that
            // starts a piece, only marks lie between two pieces.
            const uint64_t carried = marks + (marks & after_piece) + carry;
            for_each_bit(carried & in_piece, [&](size_t bit) {
                const uint64_t earlier_edges = is_edge & ((uint64_t{1} << bit) - 1);
                add_join((count_before + __builtin_popcountll(earlier_edges)) / 2);
            });
            carry = carried < marks;
            is_within = in_piece >> 63;
        }
        piece_count_ = count / 2;
    }

    // Notes which forms delete all the marks between a piece and the one before it.
    void add_join(size_t later) {
        uint8_t forms = 0xff;
        for (size_t at = edges_[2 * later - 1]; at < edges_[2 * later]; ++at)
            forms &= rule_.deleting_forms[uint8_t(text_[at])];
        joins_.push_back({later, forms});
    }

    void hash_pieces() {
        piece_hashes_.resize(piece_count_);
        uint64_t* const hashes = piece_hashes_.data();
        for (size_t i = 0, count = piece_count_; i < count; ++i) hashes[i] = hash_word(piece(i));
    }

    // Adds the tokens of the pieces from `first` up to `end`, each of which is a word.
    void add_pieces(size_t first, size_t end) {
        if (rule_.by_character)
            for (size_t i = first; i < end; ++i) add_characters(piece(i), tokens_);
        else
            tokens_.insert(tokens_.end(), piece_hashes_.data() + first, piece_hashes_.data() + end);
    }

    // Adds the tokens of the one word that the pieces from `first` up to `end` make together.
    void add_joined_word(size_t first, size_t end) {
        const size_t room = piece(end - 1).end - piece(first).begin + word_padding;
        if (joined_.size() < room) joined_.resize(room);
        char* out = joined_.data();
        for (size_t i = first; i < end; ++i) out = std::copy(piece(i).begin, piece(i).end, out);
        const Text word{joined_.data(), out};
        if (rule_.by_character)
            add_characters(word, tokens_);
        else
            tokens_.push_back(hash_word(word));
    }

    // Hashes each run of tokens to a shingle. Too few tokens are one run, and none give none. The
    // tokens are well mixed, so one step of `mix` between them is enough to make their order count.
    void hash_runs() {
        const size_t length = std::min(rule_.length, tokens_.size());
        const size_t count = length ? tokens_.size() - length + 1 : 0;
        shingles_.resize(count);
        const uint64_t* const tokens = tokens_.data();
        uint64_t* __restrict out = shingles_.data();
        for (size_t i = 0; i < count; ++i) out[i] = tokens[i] + length;
        for (size_t step = 1; step < length; ++step)
            for (size_t i = 0; i < count; ++i) out[i] = first_mix_step(out[i]) + tokens[i + step];
    }

    ShingleRule rule_;
    std::string text_;           // the text in lower case, padded with spaces
    std::vector<size_t> edges_;  // where each piece begins and ends, and then spare room
    size_t piece_count_ = 0;
    std::vector<uint64_t> piece_hashes_;
    std::vector<Join> joins_;       // in the order of their pieces
    std::string joined_;            // working memory for one word
    std::vector<uint64_t> tokens_;  // the hashes of one form's words or characters
    std::vector<uint64_t> shingles_;
    bool has_shingles_ = false;  // whether shingles_ are those of this text, in last_form_
    size_t last_form_ = 0;
};

}  // namespace lowdim
