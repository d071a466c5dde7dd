// Splits text into words and hashes them.
#pragma once

#include "text/numbers.hpp"
#include "xxh64.hpp"

namespace lowdim {

// Feature names hash below this, because SciPy's shapes are signed 64-bit integers.
constexpr uint64_t hashed_columns = (uint64_t{1} << 63) - 1;

// The ASCII characters that Python's str.split takes for white space.
LOWDIM_INLINE bool is_white(char c) { return uint8_t(c - 9) < 5 || uint8_t(c - 28) < 5; }

// Calls visit(word) for each word in turn.
template <class Visit>
LOWDIM_INLINE void for_each_word(Text text, Visit visit) {
    // A mask of 64 characters at a time finds the edges without a branch for each character.
    const char* word = nullptr;
    for (const char* at = text.begin; at < text.end; at += std::min<size_t>(64, text.end - at)) {
        const size_t count = std::min<size_t>(64, text.end - at);
        uint8_t inside[64] = {};
        if (count == 64)
            for (size_t i = 0; i < 64; ++i) inside[i] = !is_white(at[i]);
        else
            for (size_t i = 0; i < count; ++i) inside[i] = !is_white(at[i]);
        uint64_t mask = 0;
        for (size_t i = 0; i < 64; i += 8)
            mask |= (read_unaligned<uint64_t>(inside + i) * 0x0102040810204080 >> 56) << i;
        for (uint64_t edges = mask ^ (mask << 1 | (word != nullptr)); edges; edges &= edges - 1) {
            const char* edge = at + __builtin_ctzll(edges);
            if (word) visit(Text{word, edge});
            word = word ? nullptr : edge;
        }
    }
    if (word) visit(Text{word, text.end});
}

// Calls visit(line) for each line, without its ending.
template <class Visit>
LOWDIM_INLINE void for_each_line(Text text, Visit visit) {
    const bool has_returns = !text.empty() && std::memchr(text.begin, '\r', text.size());
    for (const char* at = text.begin; at < text.end;) {
        const char* stop = has_returns
                               ? std::find_if(at, text.end, is_line_end)
                               : static_cast<const char*>(std::memchr(at, '\n', text.end - at));
        if (!stop) stop = text.end;
        visit(Text{at, stop});
        at = past_line_end(stop, text.end);
    }
}

// Writes the column of each word, and where each line's words start. Returns the line count.
inline size_t word_columns(Text text, int64_t* starts, int64_t* columns) {
    size_t lines = 0, words = starts[0] = 0;
    for_each_line(text, [&](Text line) {
        for_each_word(line, [&](Text word) {
            columns[words++] = xxh64(word.begin, word.size(), 0) % hashed_columns;
        });
        starts[++lines] = words;
    });
    return lines;
}

}  // namespace lowdim
