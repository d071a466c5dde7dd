// Binds the reading, indexing and filtering of metadata, and the bitmaps of rows that filters give.
// An entry is one stored value (entries.hpp), and a slot is a row's number in its segment.
#include <nanobind/stl/optional.h>
#include <nanobind/stl/vector.h>

#include "core/named_fields.hpp"
#include "store/metadata/value_index.hpp"

namespace lowdim {
namespace {

using Slots = Array1<const int64_t>;
using Bitmap = Array1<uint64_t>;

// Entries of entries.py, read once.
class BoundEntries {
  public:
    explicit BoundEntries(nb::handle object) {
        const Fields fields(object, owners_);
        entries = {fields["starts"].stored<int64_t>(),  fields["tags"].stored<uint32_t>(),
                   fields["numbers"].stored<int64_t>(), fields["text_edges"].stored<int64_t>(),
                   fields["text"].stored<uint8_t>(),    fields["damage"].as<std::string>()};
        require(entries.starts.rows > 0 && entries.numbers.rows == entries.tags.rows);
        keys_ = fields["key_names"].as<nb::list>();
        decode_rare_ = fields["decode_rare"].as<nb::object>();
    }

    // Returns a dict for each of some rows.
    nb::list rows(Slots slots) const {
        nb::list decoded;
        for (size_t at = 0; at < slots.size(); ++at) {
            Span unread = entries.entries_of(slots(at));
            nb::dict row;
            while (unread.first < unread.end) take_member(unread, row, 0);
            decoded.append(row);
        }
        return decoded;
    }

    // Returns the values of some entries, which are neither lists nor dicts.
    nb::list values(Slots chosen) const {
        require_below(chosen, entries.tags.rows);
        nb::list decoded;
        for (size_t at = 0; at < chosen.size(); ++at) {
            Span one{size_t(chosen(at)), size_t(chosen(at)) + 1};
            decoded.append(take_value(one, 0));
        }
        return decoded;
    }

    // Writes the size in bytes of each chosen entry's text.
    void measure_texts(Slots chosen, Array1<int64_t> sizes) const {
        require(chosen.size() == sizes.size());
        for (size_t at = 0; at < chosen.size(); ++at) {
            Span span{0, 0};
            if (entries.text.rows)
                span = entries.span_at(entries.text_edges, chosen(at), entries.text.rows);
            sizes(at) = span.end - span.first;
        }
    }

    // Copies each chosen entry's text to its offset in `target`.
    void copy_texts(Slots chosen, Slots offsets, Array1<uint8_t> target) const {
        require(chosen.size() == offsets.size());
        require_below(offsets, target.size() + 1);
        for (size_t at = 0; at < chosen.size(); ++at) {
            const std::string_view text = entries.text_of(chosen(at));
            require(offsets(at) + text.size() <= target.size());
            std::copy(text.begin(), text.end(), target.data() + offsets(at));
        }
    }

    // Clears the bit of each row that has no accepted value under a key.
    void keep_accepted_rows(uint32_t key, bool in_field, bool in_items, const Intervals& intervals,
                            Bitmap bits) const {
        require(bits.size() == divide_up(entries.rows(), 64));
        keep_accepted(entries, {key, in_field, in_items}, intervals, bits.data());
    }

    // Returns the arrays of a ValueIndex of some entries, which come by ascending slot, under these
    // tags.
    nb::tuple index(Slots chosen, Array1<const uint32_t> tags, Slots slots) const {
        require(chosen.size() == tags.size() && chosen.size() == slots.size());
        require(entries.tags.rows < UINT32_MAX, "A segment has too many values of metadata.");
        require_below(chosen, entries.tags.rows);
        BuiltIndex built;
        {
            const nb::gil_scoped_release release;
            std::vector<Posting> postings(chosen.size());
            for (size_t at = 0; at < postings.size(); ++at)
                postings[at] = {tags(at), uint32_t(slots(at)), uint32_t(chosen(at)), 0};
            built = build_index(entries, std::move(postings));
        }
        return nb::make_tuple(
            to_array(std::move(built.tags)), to_array(std::move(built.tag_starts)),
            to_array(std::move(built.sort_keys)), to_array(std::move(built.examples)),
            to_array(std::move(built.starts)), to_array(std::move(built.slots)));
    }

    Entries entries;

  private:
    static constexpr int most_depth = 32;  // MOST_DEPTH in values.py

    // Decodes the next unread entry into a dict, under its key.
    void take_member(Span& unread, nb::dict& members, int depth) const {
        entries.require_sound(unread.first < unread.end);
        const size_t key = *entries.tags.checked(unread.first) >> key_shift;
        entries.require_sound(key < keys_.size());
        members[nb::object(keys_[key])] = take_value(unread, depth);
    }

    // Decodes the next unread entry with all its members, and moves `unread` past them.
    nb::object take_value(Span& unread, int depth) const {
        entries.require_sound(unread.first < unread.end && depth <= most_depth);
        const size_t entry = unread.first;
        ++unread.first;
        const Type type = type_of(*entries.tags.checked(entry));
        const int64_t number = *entries.numbers.checked(entry);
        switch (type) {
            case Type::null:
                return nb::none();
            case Type::boolean:
                return nb::bool_(number != 0);
            case Type::integer:
                return nb::int_(number);
            case Type::real:
                return nb::float_(bit_cast<double>(number));
            case Type::text:
                return as_str(entries.text_of(entry));
            case Type::list: {
                nb::list items;
                for (int64_t i = 0; i < number; ++i) items.append(take_value(unread, depth + 1));
                return items;
            }
            case Type::object: {
                nb::dict members;
                for (int64_t i = 0; i < number; ++i) take_member(unread, members, depth + 1);
                return members;
            }
            default:
                return decode_rare(type, number, entries.text_of(entry));
        }
    }

    // Decodes UTF-8, in which lone surrogates are allowed. Any other bad text means a damaged file.
    nb::object as_str(std::string_view text) const {
        PyObject* decoded = PyUnicode_DecodeUTF8(text.data(), text.size(), "surrogatepass");
        if (!decoded && !PyErr_ExceptionMatches(PyExc_UnicodeError)) throw nb::python_error();
        if (!decoded) PyErr_Clear();
        entries.require_sound(decoded != nullptr);
        return nb::steal(decoded);
    }

    // Has Python decode a value of a rarer type, such as a date or a long integer.
    nb::object decode_rare(Type type, int64_t number, std::string_view text) const {
        nb::object value = decode_rare_(uint32_t(type), number, as_str(text));
        entries.require_sound(!value.is_none());
        return value;
    }

    Owners owners_;
    nb::list keys_;  // each key's name
    // This is a function of a type, a number and a text, which returns None if they are damaged.
    nb::object decode_rare_;
};

// A ValueIndex of value_index.py, with the entries that it indexes.
class BoundIndex {
  public:
    BoundIndex(nb::handle object, nb::object entries)
        : owners_{entries}, entries_(nb::cast<const BoundEntries&>(entries).entries) {
        const Fields fields(object, owners_);
        index_ = {fields["tags"].stored<uint32_t>(),     fields["tag_starts"].stored<uint32_t>(),
                  fields["sort_keys"].stored<int64_t>(), fields["examples"].stored<uint32_t>(),
                  fields["starts"].stored<uint32_t>(),   fields["slots"].stored<uint32_t>()};
        require(index_.examples.rows == index_.sort_keys.rows &&
                index_.starts.rows == index_.sort_keys.rows + 1);
    }

    // Returns the number of postings with an accepted value. A row may have several of them.
    size_t count(uint32_t key, bool in_field, bool in_items, const Intervals& intervals) const {
        size_t total = 0;
        index_.find(entries_, {key, in_field, in_items}, intervals,
                    [&](Span postings) { total += postings.end - postings.first; });
        return total;
    }

    // Returns a bitmap of the rows that have an accepted value.
    auto rows(uint32_t key, bool in_field, bool in_items, const Intervals& intervals) const {
        std::vector<uint64_t> bits(divide_up(entries_.rows(), 64));
        index_.find(entries_, {key, in_field, in_items}, intervals,
                    [&](Span postings) { index_.set_rows(entries_, postings, bits.data()); });
        return to_array(std::move(bits));
    }

  private:
    Owners owners_;
    const Entries& entries_;
    ValueIndex index_;
};

// Adds the intervals from least[i] to most[i], both included, for the values of one type.
void add_numbers(Intervals& intervals, uint32_t type, std::vector<int64_t> least,
                 std::vector<int64_t> most) {
    require(type <= type_mask && least.size() == most.size());
    std::vector<Intervals::Numbers>& of_type = intervals.numbers[type];
    for (size_t at = 0; at < least.size(); ++at) of_type.push_back({least[at], most[at]});
    std::sort(of_type.begin(), of_type.end(), [](auto a, auto b) { return a.least < b.least; });
}

// Adds such intervals for floats.
void add_floats(Intervals& intervals, std::vector<double> least, std::vector<double> most) {
    const auto keys_of = [](const std::vector<double>& values) {
        std::vector<int64_t> keys;
        for (const double value : values) keys.push_back(sort_key(value));
        return keys;
    };
    add_numbers(intervals, uint32_t(Type::real), keys_of(least), keys_of(most));
}

// Adds the texts from `least` up to `end`, which is None for no end. The caller adds these in
// order.
void add_texts(Intervals& intervals, nb::bytes least, std::optional<nb::bytes> end) {
    Intervals::Texts texts{std::string(least.c_str(), least.size()), {}};
    if (end) texts.end = std::string(end->c_str(), end->size());
    intervals.texts.push_back(std::move(texts));
}

size_t count_bits(Array1<const uint64_t> bits) {
    const uint64_t* words = bits.data();
    const size_t count = bits.size();
    size_t total = 0;
    for (size_t at = 0; at < count; ++at) total += __builtin_popcountll(words[at]);
    return total;
}

// Returns the numbers of the bits that are set.
auto slots_of_bits(Array1<const uint64_t> bits) {
    std::vector<int64_t> slots;
    for_each_row(bits.data(), 64 * bits.size(), [&](size_t row) { slots.push_back(row); });
    return to_array(std::move(slots));
}

// Sets or clears the bits at some slots.
void assign_bits(Bitmap bits, Slots slots, bool value) {
    require_below(slots, 64 * bits.size());
    for (size_t at = 0; at < slots.size(); ++at) {
        if (value)
            set_bit(bits.data(), slots(at));
        else
            clear_bit(bits.data(), slots(at));
    }
}

}  // namespace

void bind_metadata(nb::module_& module) {
    const auto exact = nb::arg().noconvert();
    const auto without_gil = nb::call_guard<nb::gil_scoped_release>();
    nb::class_<Intervals>(module, "Intervals")
        .def(nb::init<>())
        .def("add_numbers", add_numbers)
        .def("add_floats", add_floats)
        .def("add_texts", add_texts, exact, nb::arg().none());
    nb::class_<BoundEntries>(module, "BoundEntries")
        .def(nb::init<nb::handle>())
        .def("rows", &BoundEntries::rows)
        .def("values", &BoundEntries::values)
        .def("measure_texts", &BoundEntries::measure_texts, exact, exact, without_gil)
        .def("copy_texts", &BoundEntries::copy_texts, exact, exact, exact, without_gil)
        .def("keep_accepted", &BoundEntries::keep_accepted_rows, exact, exact, exact, exact, exact)
        .def("index", &BoundEntries::index);
    nb::class_<BoundIndex>(module, "BoundIndex")
        .def(nb::init<nb::handle, nb::object>())
        .def("count", &BoundIndex::count)
        .def("rows", &BoundIndex::rows);
    module.def("count_bits", count_bits);
    module.def("slots_of_bits", slots_of_bits);
    module.def("assign_bits", assign_bits, exact, nb::arg(), exact);
}

}  // namespace lowdim
