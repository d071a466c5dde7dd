// Lines of "labels qid:n index:value ... # comment".
#pragma once

#include "files/numbers.hpp"

namespace lowdim {

// There must be room for a row on every line, and for an entry at every colon.
struct SvmlightOut {
    int64_t* starts;
    int64_t* columns;
    double* values;
    int64_t* notes;  // for each row, the begin and end of its labels, its qid and its comment
    size_t rows = 0;
};

inline Problem parse_svmlight(Text text, SvmlightOut& out) {
    const char *at = text.begin, *const end = text.end;
    const auto ends_word = [&](const char* c) {
        return c == end || is_space(*c) || is_line_end(*c) || *c == '#';
    };
    const auto word_at = [&](const char* begin) {
        Text word{begin, begin};
        while (!ends_word(word.end)) ++word.end;
        return word;
    };
    const auto skip_spaces = [&] {
        while (at < end && is_space(*at)) ++at;
    };
    size_t entries = out.starts[0] = 0;
    for (size_t line = 0; at < end; ++line, at = past_line_end(at, end)) {
        skip_spaces();
        const bool is_row = !ends_word(at);
        Text labels = word_at(at), qid{at, at};
        if (std::find(labels.begin, labels.end, ':') != labels.end) labels.end = at;  // none
        at = labels.end;
        skip_spaces();
        for (size_t field = !labels.empty(); !ends_word(at); ++field, skip_spaces()) {
            const char* const start = at;
            const auto problem = [&](Problem::Kind kind) {
                return Problem{kind, line, field, size_t(start - text.begin),
                               size_t(word_at(start).end - text.begin)};
            };
            uint64_t index = 0;
            at = read_digits(at, end, index);
            if (at == start && end - at > 4 && std::memcmp(at, "qid:", 4) == 0) {
                qid = word_at(at + 4);
                at = qid.end;
                continue;
            }
            if (at == start || at - start > 19 || index >= INT64_MAX || at == end || *at != ':')
                return problem(Problem::bad_index);
            at = read_number(at + 1, end, '.', out.values[entries]);
            if (!at || !ends_word(at)) return problem(Problem::not_a_number);
            out.columns[entries++] = index;
        }
        Text comment{at + (at < end && *at == '#'), nullptr};
        comment.end = at = std::find_if(at, end, is_line_end);
        if (!is_row) continue;
        int64_t* note = out.notes + 6 * out.rows;
        for (const Text part : {labels, qid, comment})
            *note++ = part.begin - text.begin, *note++ = part.end - text.begin;
        out.starts[++out.rows] = entries;
    }
    return {};
}

}  // namespace lowdim
