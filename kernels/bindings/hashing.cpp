#include "arrays.hpp"
#include "text/words.hpp"
#include "xxh64.hpp"

namespace lowdim {
namespace {

uint64_t hash_bytes(Bytes bytes, uint64_t seed) { return xxh64(bytes.data(), bytes.size(), seed); }

uint64_t hash_text(PyObject* text) {
    if (PyUnicode_IS_ASCII(text)) return xxh64(PyUnicode_DATA(text), PyUnicode_GET_LENGTH(text), 0);
    // Text decoded from bytes that were not UTF-8 hashes as those bytes.
    const nb::object bytes = nb::steal(PyUnicode_AsEncodedString(text, "utf-8", "surrogateescape"));
    if (!bytes.is_valid()) throw nb::python_error();
    return xxh64(PyBytes_AS_STRING(bytes.ptr()), PyBytes_GET_SIZE(bytes.ptr()), 0);
}

// Writes each name's column, and -1 for a name that is neither str nor bytes. Holds the GIL.
void feature_columns(nb::list names, Array1<int64_t> out) {
    require(out.size() == names.size());
    for (size_t i = 0; i < out.size(); ++i) {
        PyObject* name = PyList_GET_ITEM(names.ptr(), i);
        if (PyUnicode_Check(name))
            out(i) = hash_text(name) % hashed_columns;
        else if (PyBytes_Check(name))
            out(i) = xxh64(PyBytes_AS_STRING(name), PyBytes_GET_SIZE(name), 0) % hashed_columns;
        else
            out(i) = -1;
    }
}

}  // namespace

void bind_hashing(nb::module_& module) {
    define(module, "xxh64", hash_bytes);
    module.def("feature_columns", feature_columns, nb::arg(), nb::arg().noconvert());
}

}  // namespace lowdim
