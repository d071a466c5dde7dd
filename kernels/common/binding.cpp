// The only bindings that hold the GIL: they read Python objects.
#include <nanobind/stl/pair.h>

#include <vector>

#include "common/array_views.hpp"
#include "common/key_hashes.hpp"
#include "common/word_splitting.hpp"

namespace lowdim {
namespace {

uint64_t hash_bytes(Bytes bytes, uint64_t seed) { return xxh64(bytes.data(), bytes.size(), seed); }

// The text of a str or bytes follows its object's header, so a little before it may be read too.
constexpr const char* after_headers = nullptr;

// Calls visit(bytes, kind) for a str, bytes or 64-bit integer. False for anything else.
template <class Visit>
LOWDIM_INLINE bool visit_key(PyObject* key, Visit visit) {
    const auto visit_bytes = [&](PyObject* bytes) {
        const char* begin = PyBytes_AS_STRING(bytes);
        return visit(Text{begin, begin + PyBytes_GET_SIZE(bytes)}, text_key), true;
    };
    if (PyUnicode_Check(key) && PyUnicode_IS_COMPACT_ASCII(key)) {
        const char* begin = static_cast<const char*>(PyUnicode_DATA(key));
        return visit(Text{begin, begin + PyUnicode_GET_LENGTH(key)}, text_key), true;
    }
    if (PyBytes_Check(key)) return visit_bytes(key);
    if (PyUnicode_Check(key)) {
        // Text decoded from bytes that were not UTF-8 turns back into those bytes.
        for (const char* errors : {"surrogateescape", "surrogatepass"}) {
            const nb::object bytes = nb::steal(PyUnicode_AsEncodedString(key, "utf-8", errors));
            if (bytes.is_valid()) return visit_bytes(bytes.ptr());
            PyErr_Clear();
        }
        return false;
    }
    if (PyBool_Check(key) || !PyIndex_Check(key)) return false;
    const nb::object number = nb::steal(PyNumber_Index(key));
    int overflow = 0;
    uint64_t word = number.is_valid() ? PyLong_AsLongLongAndOverflow(number.ptr(), &overflow) : 0;
    const KeyKind kind = overflow == 0 && int64_t(word) < 0 ? negative_key : natural_key;
    if (overflow) word = PyLong_AsUnsignedLongLong(number.ptr());
    if (PyErr_Occurred()) return PyErr_Clear(), false;
    const char* begin = reinterpret_cast<const char*>(&word);
    return visit(Text{begin, begin + 8}, kind), true;
}

LOWDIM_INLINE void prefetch_key(const nb::list& keys, size_t place) {
    const char* object = reinterpret_cast<char*>(PyList_GET_ITEM(keys.ptr(), place));
    __builtin_prefetch(object), __builtin_prefetch(object + cache_line);
}

LOWDIM_INLINE void prefetch_items(PyObject* list) {
    if (!PyList_Check(list)) return;
    for (Py_ssize_t i = 0; i < std::min<Py_ssize_t>(PyList_GET_SIZE(list), 64); i += 8)
        __builtin_prefetch(PySequence_Fast_ITEMS(list) + i);
}

// Calls visit(i, bytes, kind) for `count` keys from `first` on. Returns how many were keys.
template <class Visit>
size_t visit_keys(const nb::list& keys, size_t first, size_t count, Visit visit) {
    for (size_t i = 0; i < count; ++i) {
        // An integer's __index__ can run any code, so the list's length is read each time.
        const size_t size = keys.size();
        require(first + i < size);
        prefetch_key(keys, std::min(first + i + 16, size - 1));
        const auto visit_one = [&](Text bytes, KeyKind kind) { visit(i, bytes, kind); };
        if (!visit_key(PyList_GET_ITEM(keys.ptr(), first + i), visit_one)) return i;
    }
    return count;
}

size_t hash_objects(nb::list keys, size_t first, Array1<uint64_t> out) {
    BatchHasher hasher(out.data(), after_headers);
    const size_t good = visit_keys(keys, first, out.size(), [&](size_t, Text bytes, KeyKind kind) {
        hasher.add(bytes.begin, bytes.size(), kind);
    });
    hasher.finish();
    return good;
}

// The keys of a list of lists, one after another.
size_t hash_nested(nb::list sets, Array1<uint64_t> out) {
    BatchHasher hasher(out.data(), after_headers);
    size_t done = 0;
    for (size_t set = 0; set < sets.size(); ++set) {
        const nb::list keys = nb::cast<nb::list>(sets[set]);
        if (set + 1 < sets.size()) prefetch_items(PyList_GET_ITEM(sets.ptr(), set + 1));
        const size_t count = keys.size();
        require(count <= out.size() - done);
        for (size_t i = 0; i < std::min<size_t>(count, 16); ++i) prefetch_key(keys, i);
        const size_t good = visit_keys(keys, 0, count, [&](size_t, Text bytes, KeyKind kind) {
            hasher.add(bytes.begin, bytes.size(), kind);
        });
        done += good;
        if (good < count) break;
    }
    hasher.finish();
    return done;
}

// The bytes of keys that hash_objects has accepted, with where each ends and its kind.
nb::bytes pack_objects(nb::list keys, size_t first, Array1<const int64_t> chosen,
                       Array1<int64_t> ends, Array1<uint8_t> kinds) {
    require(ends.size() == chosen.size() && kinds.size() == chosen.size());
    require(first <= keys.size());
    require_below(chosen, keys.size() - first);
    std::vector<char> packed;
    for (size_t i = 0; i < chosen.size(); ++i) {
        const auto append = [&](size_t, Text bytes, KeyKind kind) {
            packed.insert(packed.end(), bytes.begin, bytes.end);
            ends(i) = packed.size(), kinds(i) = kind;
        };
        require(visit_keys(keys, first + chosen(i), 1, append) == 1, "a key has changed");
    }
    return nb::bytes(packed.data(), packed.size());
}

// Writes each name's column, and -1 for a name that is neither str nor bytes.
void feature_columns(nb::list names, Array1<int64_t> out) {
    for (size_t i = 0; i < out.size(); ++i) {
        out(i) = -1;
        visit_keys(names, i, 1, [&](size_t, Text bytes, KeyKind kind) {
            if (kind == text_key) out(i) = xxh64(bytes.begin, bytes.size(), 0) % hashed_columns;
        });
    }
}

template <class Integer>
void integers(Array1<const Integer> values, Array1<uint64_t> out) {
    require(out.size() == values.size());
    hash_integers(values.data(), values.size(), out.data());
}

void texts(Bytes text, Array2<const int64_t> spans, Array1<uint64_t> out) {
    require(out.size() == spans.shape(0));
    hash_spans(view_text(text), view_spans(spans, text), out.data());
}

}  // namespace

void bind_common(nb::module_& module) {
    const auto exact = nb::arg().noconvert();
    define(module, "xxh64", hash_bytes);
    define(module, "hash_integers", integers<int64_t>, integers<uint64_t>);
    define(module, "hash_spans", texts);
    module.def("hash_objects", hash_objects, exact, exact, exact);
    module.def("hash_nested", hash_nested, exact, exact);
    module.def("pack_objects", pack_objects, exact, exact, exact, exact, exact);
    module.def("feature_columns", feature_columns, exact, exact);
}

}  // namespace lowdim
