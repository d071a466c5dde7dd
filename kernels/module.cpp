#include "common/array_views.hpp"

namespace {

// Narrowest first. The flags mirror those that CMakeLists.txt compiles each module with.
nb::list supported_isas() {
    nb::list names;
    names.append("baseline");
#if defined(__x86_64__)
    if (!(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
          __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2") &&
          __builtin_cpu_supports("popcnt")))
        return names;
    names.append("avx2");
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"))
        names.append("avx512");
#endif
    return names;
}

}  // namespace

// The extra step expands the name before NB_MODULE pastes it.
#define LOWDIM_DEFINE_MODULE(name, variable) NB_MODULE(name, variable)

LOWDIM_DEFINE_MODULE(LOWDIM_MODULE, module) {
    module.def("supported_isas", supported_isas);
    lowdim::bind_projections(module);
    lowdim::bind_checking(module);
    lowdim::bind_common(module);
    lowdim::bind_files(module);
    lowdim::bind_clustering(module);
    lowdim::bind_compression(module);
    lowdim::bind_fitting(module);
    lowdim::bind_search(module);
    lowdim::bind_graph(module);
    lowdim::bind_sketches(module);
    lowdim::bind_similarity(module);
}
