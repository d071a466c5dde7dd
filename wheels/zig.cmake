# Builds with the Clang inside the ziglang package, for the target LOWDIM_TARGET or else for
# Windows. Visual Studio's compiler lacks the vector types, and MinGW's GCC misaligns AVX values.
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import pathlib, ziglang; print(pathlib.Path(ziglang.__path__[0]).as_posix())"
  OUTPUT_VARIABLE zig_folder OUTPUT_STRIP_TRAILING_WHITESPACE ENCODING UTF8)
find_program(ZIG zig PATHS "${zig_folder}" NO_DEFAULT_PATH NO_CACHE)
if(NOT ZIG)
  message(FATAL_ERROR "This build needs Clang. Install it with: pip install ziglang")
endif()

if(LOWDIM_TARGET)
  string(REGEX MATCH "^[^-]+" CMAKE_SYSTEM_PROCESSOR "${LOWDIM_TARGET}")
  # Zig links for macOS with the flags of Linux, and CMake would ask for Apple's own tools.
  set(CMAKE_SYSTEM_NAME Linux)
  if(LOWDIM_TARGET MATCHES windows)
    set(CMAKE_SYSTEM_NAME Windows)
  endif()
elseif("$ENV{PROCESSOR_ARCHITECTURE}" STREQUAL ARM64)
  set(LOWDIM_TARGET aarch64-windows-gnu)
else()
  set(LOWDIM_TARGET x86_64-windows-gnu)
endif()

set(CMAKE_CXX_COMPILER "${ZIG}" c++ -target ${LOWDIM_TARGET})
set(CMAKE_RC_COMPILER "${ZIG}")
set(CMAKE_AR "${ZIG}")
set(CMAKE_SKIP_RPATH ON)
set(CMAKE_LINK_DEPENDS_USE_LINKER OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
# As in the real build, or Zig would compile its C++ library once more for the trials of CMake.
set(CMAKE_CXX_FLAGS_INIT "-g0 -O3")
set(CMAKE_MODULE_LINKER_FLAGS_INIT -s)
if(LOWDIM_TARGET MATCHES macos)
  string(APPEND CMAKE_MODULE_LINKER_FLAGS_INIT " -undefined dynamic_lookup")
endif()
