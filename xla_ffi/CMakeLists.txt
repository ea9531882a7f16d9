cmake_minimum_required(VERSION 3.18)
project(rabitq_jax LANGUAGES CXX)

option(RABITQ_WERROR "Treat warnings as errors" OFF)
option(RABITQ_PYTHON "Build the Python module, not only the replay program" ON)
set(RABITQ_SANITIZE "" CACHE STRING "Sanitizers, as given to -fsanitize=")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
find_package(Threads REQUIRED)

add_library(options INTERFACE)
target_include_directories(options INTERFACE ${CMAKE_CURRENT_SOURCE_DIR} ${CMAKE_CURRENT_BINARY_DIR})
target_compile_options(options INTERFACE -Wall -Wextra -ffp-contract=fast -fno-math-errno
                       -fno-strict-aliasing $<$<BOOL:${RABITQ_WERROR}>:-Werror>)
target_link_libraries(options INTERFACE Threads::Threads)
if(RABITQ_SANITIZE)
  target_compile_options(options INTERFACE -fsanitize=${RABITQ_SANITIZE} -fno-sanitize-recover=all)
  target_link_options(options INTERFACE -fsanitize=${RABITQ_SANITIZE})
endif()

# kernels/FAMILY/NAME.cc defines the kernel NAME, and is compiled once for each instruction set.
file(GLOB kernel_sources CONFIGURE_DEPENDS kernels/*/*.cc)
set(kernel_list "")
foreach(source ${kernel_sources})
  get_filename_component(name ${source} NAME_WE)
  string(APPEND kernel_list "RABITQ_KERNEL(${name})\n")
endforeach()
file(CONFIGURE OUTPUT kernel_list.inc CONTENT "${kernel_list}")

# The linker keeps the first copy that it meets of an inline function, such as std::vector's. The
# objects therefore go from the oldest instruction set to the newest, without link-time optimisation.
file(GLOB runtime_sources CONFIGURE_DEPENDS runtime/*.cc)
add_library(runtime OBJECT ${runtime_sources})
target_link_libraries(runtime PRIVATE options)
set(kernel_objects $<TARGET_OBJECTS:runtime>)

macro(add_instruction_set name header)
  add_library(${name} OBJECT ${kernel_sources})
  target_compile_definitions(${name} PRIVATE RABITQ_ISA=${name} RABITQ_ISA_HEADER="simd/${header}.h")
  target_compile_options(${name} PRIVATE ${ARGN})
  target_link_libraries(${name} PRIVATE options)
  if(RABITQ_SANITIZE)  # Only here, as GCC forgets the pragmas of a precompiled header and warns.
    target_precompile_headers(${name} PRIVATE simd/simd.h)
    target_compile_options(${name} PRIVATE -w)
  endif()
  list(APPEND kernel_objects $<TARGET_OBJECTS:${name}>)
endmacro()

add_instruction_set(portable portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(avx2_flags -mavx2 -mfma -mf16c -mbmi -mbmi2 -mpopcnt)
  set(avx512bw_flags ${avx2_flags} -mavx512f -mavx512bw -mavx512dq -mavx512vl)
  add_instruction_set(avx2 avx2 ${avx2_flags})
  add_instruction_set(avx512bw avx512 ${avx512bw_flags})
  add_instruction_set(avx512 avx512 ${avx512bw_flags} -mavx512vnni -mavx512vbmi -mavx512vpopcntdq)
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64")
  add_instruction_set(neon neon)
endif()

add_executable(replay EXCLUDE_FROM_ALL testing/replay.cc ${kernel_objects})
target_link_libraries(replay PRIVATE options)

if(RABITQ_PYTHON)
  # A wheel built on Python 3.12 or later asks for the stable ABI, and so serves every later Python.
  find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module
               ${SKBUILD_SABI_COMPONENT})
  function(find_python_package name variable)
    execute_process(
      COMMAND ${Python_EXECUTABLE} -c
              "import importlib.util as u; print(u.find_spec('${name}').submodule_search_locations[0])"
      OUTPUT_VARIABLE path OUTPUT_STRIP_TRAILING_WHITESPACE RESULT_VARIABLE failed)
    if(failed)
      message(FATAL_ERROR "The build needs the Python package ${name}")
    endif()
    set(${variable} ${path} PARENT_SCOPE)
  endfunction()
  find_python_package(nanobind nanobind_root)
  find_python_package(jaxlib jaxlib_root)
  find_package(nanobind CONFIG REQUIRED PATHS ${nanobind_root}/cmake NO_DEFAULT_PATH)

  nanobind_add_module(_native STABLE_ABI NOMINSIZE NOSTRIP NB_SUPPRESS_WARNINGS bindings/module.cc
                      bindings/ffi.cc ${kernel_objects})
  target_include_directories(_native SYSTEM PRIVATE ${jaxlib_root}/include)
  target_link_libraries(_native PRIVATE options)
  install(TARGETS _native LIBRARY DESTINATION rabitq_jax)
endif()
