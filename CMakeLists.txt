cmake_minimum_required(VERSION 3.18)
project(lowdim LANGUAGES CXX)

option(LOWDIM_WARNINGS_ARE_ERRORS "Fail the build on any compiler warning" OFF)
option(LOWDIM_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
file(GLOB bindings CONFIGURE_DEPENDS kernels/module.cpp kernels/*/*binding.cpp)

# Each instruction set is an extension module of its own that exports only its entry point, so
# the linker can never hand AVX code, such as an inline library function, to an older CPU.
function(add_kernels isa)
  set(module _kernels_${isa})
  nanobind_add_module(${module} NOMINSIZE NB_SUPPRESS_WARNINGS NB_DOMAIN lowdim_${isa}
    ${bindings})
  target_include_directories(${module} PRIVATE kernels)
  target_compile_definitions(${module} PRIVATE LOWDIM_MODULE=${module})
  # Without contraction every instruction set rounds alike.
  target_compile_options(${module} PRIVATE
    -O3 -ffp-contract=off -fno-math-errno -fno-trapping-math -Wall -Wextra ${ARGN})
  if(LOWDIM_WARNINGS_ARE_ERRORS)
    target_compile_options(${module} PRIVATE -Werror)
  endif()
  if(LOWDIM_SANITIZE)
    set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
    target_compile_options(${module} PRIVATE -Og -g1 ${sanitizers})
    target_link_options(${module} PRIVATE ${sanitizers})
  endif()
  if(NOT APPLE)
    target_link_options(${module} PRIVATE
      "LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/kernels/exports.map")
  endif()
  install(TARGETS ${module} LIBRARY DESTINATION lowdim/_core)
endfunction()

add_kernels(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(avx2 -mavx2 -mfma -mbmi -mbmi2 -mpopcnt)
  add_kernels(avx2 ${avx2})
  add_kernels(avx512 ${avx2} -mavx512f -mavx512dq -mavx512bw -mavx512vl -mprefer-vector-width=512)
endif()
