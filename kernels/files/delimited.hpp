// CSV and its relatives. Numbers go straight to rows of doubles; other cells are only located.
#pragma once

#include <vector>

#include "files/numbers.hpp"

namespace lowdim {

struct Dialect {
    char delimiter;  // a space stands for any run of spaces and tabs
    char decimal;
    char quote;  // 0 if cells are never quoted
};

struct Cell {
    Text text;  // without its quotes; quotes inside it are still doubled
    bool is_quoted;
};

// Walks through the cells of a text. A quote opens a cell only at its start.
class CellReader {
  public:
    CellReader(Text text, Dialect dialect) : text_(text), at_(text.begin), dialect_(dialect) {}

    size_t line() const { return line_; }
    size_t offset() const { return at_ - text_.begin; }
    size_t offset(const char* at) const { return at - text_.begin; }

    // Moves past lines that hold nothing but delimiters and spaces. False at the end.
    bool start_record() {
        for (const char* at = at_; at < text_.end;) {
            if (is_line_end(*at))
                at_ = at = past_line_end(at, text_.end), ++line_;
            else if (is_space(*at) || *at == dialect_.delimiter)
                ++at;
            else if (const size_t length = empty_quotes(at))
                at += length;
            else
                return true;
        }
        at_ = text_.end;
        return false;
    }

    // Call after each cell. False once the record has ended.
    LOWDIM_INLINE bool has_next_cell() {
        if (at_ < text_.end && !is_line_end(*at_)) {
            at_ += dialect_.delimiter != ' ';
            return true;
        }
        line_ += at_ < text_.end;
        at_ = past_line_end(at_, text_.end);
        return false;
    }

    // The quick way through a bare number. If it fails, nothing has been read.
    LOWDIM_INLINE bool read_bare_number(double& value) {
        const char* stop = read_number(at_, text_.end, dialect_.decimal, value);
        if (!stop || !ends_cell(stop)) return false;
        at_ = stop;
        if (dialect_.delimiter == ' ') skip_padding();
        return true;
    }

    Problem::Kind read_cell(Cell& cell) {
        skip_padding();
        if (dialect_.quote && at_ < text_.end && *at_ == dialect_.quote) return read_quoted(cell);
        cell = {{at_, at_}, false};
        while (!ends_cell(at_)) ++at_;
        for (cell.text.end = at_; !cell.text.empty() && is_space(cell.text.end[-1]);)
            --cell.text.end;
        skip_padding();
        return Problem::none;
    }

  private:
    LOWDIM_INLINE bool ends_cell(const char* at) const {
        return at == text_.end || *at == dialect_.delimiter || is_line_end(*at) ||
               (*at == '\t' && dialect_.delimiter == ' ');
    }

    size_t empty_quotes(const char* at) const {
        const bool found = dialect_.quote && text_.end - at >= 2 && at[0] == dialect_.quote &&
                           at[1] == dialect_.quote && ends_cell(at + 2);
        return found ? 2 : 0;
    }

    LOWDIM_INLINE void skip_padding() {
        while (at_ < text_.end && (*at_ == ' ' || (*at_ == '\t' && dialect_.delimiter != '\t')))
            ++at_;
    }

    Problem::Kind read_quoted(Cell& cell) {
        const char* close = at_ + 1;
        for (;; close += 2) {
            close = static_cast<const char*>(std::memchr(close, dialect_.quote, text_.end - close));
            if (!close || close + 1 == text_.end || close[1] != dialect_.quote) break;
        }
        cell = {{at_ + 1, close ? close : text_.end}, true};
        if (!close) return at_ = text_.end, Problem::open_quote;
        line_ += count_line_ends(cell.text);
        at_ = close + 1;
        const bool is_closed = ends_cell(at_);
        skip_padding();
        if (is_closed || ends_cell(at_)) return Problem::none;
        while (!ends_cell(at_)) ++at_;
        skip_padding();
        return Problem::text_after_quote;
    }

    Text text_;
    const char* at_;
    Dialect dialect_;
    size_t line_ = 0;
};

// Spreadsheets pad with no-break spaces too.
inline bool parse_cell(Text text, char decimal, double& value) {
    const auto padding = [](const char* at, const char* end) -> size_t {
        if (end - at >= 2 && at[0] == '\xC2' && at[1] == '\xA0') return 2;
        return at < end && (is_space(*at) || *at == '\xA0');
    };
    const char* at = text.begin;
    while (const size_t length = padding(at, text.end)) at += length;
    at = read_number(at, text.end, decimal, value);
    if (!at) return false;
    while (const size_t length = padding(at, text.end)) at += length;
    return at == text.end;
}

// Counts the records that are not blank. With more_follows, an unfinished last one is left out.
// Returns the count and the bytes that they take.
inline std::pair<size_t, size_t> count_records(Text text, Dialect dialect, bool more_follows) {
    if (more_follows) {
        if (!text.empty() && text.end[-1] == '\r') --text.end;  // Its LF may be yet to come.
        while (!text.empty() && !is_line_end(text.end[-1])) --text.end;
    }
    const auto holds = [](Text part, char c) { return std::memchr(part.begin, c, part.size()); };
    const bool has_returns = !text.empty() && holds(text, '\r');
    size_t records = 0;
    for (const char* at = text.begin;; ++records) {
        CellReader reader({at, text.end}, dialect);
        if (!reader.start_record()) return {records, text.size()};
        // Without a quote the record ends with its line, and its cells need not be read.
        Text line{at + reader.offset(), text.end};
        if (has_returns)
            line.end = std::find_if(line.begin, line.end, is_line_end);
        else if (const void* feed = holds(line, '\n'))
            line.end = static_cast<const char*>(feed);
        if (!dialect.quote || !holds(line, dialect.quote)) {
            at = line.end;
            continue;
        }
        Cell cell;
        do {
            if (reader.read_cell(cell) == Problem::open_quote && more_follows)
                return {records, line.begin - text.begin};
        } while (reader.has_next_cell());
        at += reader.offset();
    }
}

// A cell as the code that works out a table's layout sees it.
struct SurveyedCell {
    int64_t record, line, record_begin, begin, end, is_quoted, is_malformed;
    double with_point, with_comma;  // NaN unless it is a number with that decimal mark
};

constexpr size_t most_columns = size_t{1} << 20;

// Lists whole records until there are enough of both them and their cells, or three very long
// ones. It stops one cell into a record of more than most_columns.
inline std::vector<SurveyedCell> survey_cells(Text text, Dialect dialect, size_t enough_records,
                                              size_t enough_cells) {
    std::vector<SurveyedCell> cells;
    CellReader reader(text, dialect);
    for (size_t record = 0; record < enough_records || cells.size() < enough_cells; ++record) {
        if (!reader.start_record() || (record >= 3 && cells.size() > most_columns / 2)) break;
        const size_t first_cell = cells.size();
        const int64_t line = reader.line(), record_begin = reader.offset();
        do {
            Cell cell;
            const bool is_malformed = reader.read_cell(cell) != Problem::none;
            const auto value_with = [&](char decimal) {
                double value;
                return parse_cell(cell.text, decimal, value) ? value : NAN;
            };
            cells.push_back({int64_t(record), line, record_begin,
                             int64_t(reader.offset(cell.text.begin)),
                             int64_t(reader.offset(cell.text.end)), cell.is_quoted, is_malformed,
                             value_with('.'), value_with(',')});
            if (cells.size() - first_cell > most_columns) return cells;
        } while (reader.has_next_cell());
    }
    return cells;
}

// What becomes of each column: a place in the row of numbers, from 0, or one of these.
enum Role : int32_t { located = -1, always_empty = -2 };

struct TableOut {
    Matrix<double> numbers;
    Matrix<int64_t> cells;    // begin, end and whether quoted, for each located column
    Matrix<int64_t> records;  // line, begin and end
};

// Parses as many records as `out` has rows.
inline Problem parse_table(Text text, Dialect dialect, const int32_t* roles, size_t columns,
                           TableOut out) {
    CellReader reader(text, dialect);
    for (size_t row = 0; row < out.records.rows && reader.start_record(); ++row) {
        const size_t line = out.records[row][0] = reader.line();
        out.records[row][1] = reader.offset();
        double* numbers = out.numbers[row];
        int64_t* place = out.cells[row];
        size_t column = 0;
        do {
            const int32_t role = column < columns ? roles[column] : always_empty;
            ++column;
            if (role >= 0 && reader.read_bare_number(numbers[role])) continue;
            Cell cell;
            Problem::Kind kind = reader.read_cell(cell);
            const size_t begin = reader.offset(cell.text.begin), end = reader.offset(cell.text.end);
            if (role == located) {
                *place++ = begin, *place++ = end, *place++ = cell.is_quoted;
            } else if (kind == Problem::none && role == always_empty) {
                if (begin != end) kind = Problem::too_many;
            } else if (kind == Problem::none &&
                       !parse_cell(cell.text, dialect.decimal, numbers[role])) {
                kind = Problem::not_a_number;
            }
            if (kind != Problem::none) return {kind, line, column - 1, begin, end};
        } while (reader.has_next_cell());
        for (size_t missing = column; missing < columns; ++missing)
            if (roles[missing] != always_empty) return {Problem::too_few, line, column};
        out.records[row][2] = reader.offset();
    }
    return {};
}

}  // namespace lowdim
