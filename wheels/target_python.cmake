# Stands in for find_package(Python) in a cross-build, in which the target's Python cannot run.
# It is unpacked in LOWDIM_TARGET_PYTHON, and has the version LOWDIM_TARGET_PYTHON_VERSION.
find_package(Python REQUIRED COMPONENTS Interpreter)
set(Python_VERSION ${LOWDIM_TARGET_PYTHON_VERSION})
set(Python_INCLUDE_DIRS "${LOWDIM_TARGET_PYTHON}/include/python${Python_VERSION}")
add_library(Python::Module INTERFACE IMPORTED)
add_library(Python::SABIModule INTERFACE IMPORTED)
set(SKBUILD_SOABI "")
set(NB_SUFFIX .so)
set(SKBUILD_SOSABI abi3)

if(WIN32)
  set(Python_INCLUDE_DIRS "${LOWDIM_TARGET_PYTHON}/include")
  string(REPLACE . "" digits ${Python_VERSION})
  target_link_libraries(Python::Module INTERFACE "${LOWDIM_TARGET_PYTHON}/libs/python${digits}.lib")
  target_link_libraries(Python::SABIModule INTERFACE "${LOWDIM_TARGET_PYTHON}/libs/python3.lib")
  set(NB_SUFFIX .pyd)
  set(SKBUILD_SOSABI "")
endif()
