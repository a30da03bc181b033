cmake_minimum_required(VERSION 3.26)
project(gpusketch LANGUAGES CXX)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The CPU kernels need the vector extensions of GCC or Clang.")
endif()

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

option(GPUSKETCH_SANITIZE "Build with AddressSanitizer and UBSan" OFF)
set(GPUSKETCH_INSTRUCTIONS local CACHE STRING
    "local for this machine's best, all, or a list from baseline, avx2 and avx512")

set(flags_avx2 -mavx2 -mfma)
set(flags_avx512 ${flags_avx2} -mavx512f -mavx512dq -mavx512bw -mavx512vl -mprefer-vector-width=512)

if(NOT CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" OR CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  set(instruction_sets baseline)
elseif(NOT GPUSKETCH_INSTRUCTIONS MATCHES "^(local|all)$")
  set(instruction_sets ${GPUSKETCH_INSTRUCTIONS})
elseif(GPUSKETCH_INSTRUCTIONS STREQUAL all OR CMAKE_CROSSCOMPILING)
  set(instruction_sets baseline avx2 avx512)
else()
  execute_process(COMMAND ${CMAKE_CXX_COMPILER} -march=native -dM -E -x c++ /dev/null
                  OUTPUT_VARIABLE macros ERROR_QUIET)
  # Every processor that has the VL and BW parts of AVX-512 has F and DQ too.
  if(macros MATCHES __AVX512VL__ AND macros MATCHES __AVX512BW__)
    set(instruction_sets avx512)
  elseif(macros MATCHES __AVX2__ AND macros MATCHES __FMA__)
    set(instruction_sets avx2)
  else()
    set(instruction_sets baseline)
  endif()
endif()
message(STATUS "gpusketch: compiling the CPU kernels for ${instruction_sets}")

function(add_extension target)
  nanobind_add_module(${target} NOMINSIZE STABLE_ABI NB_DOMAIN gpusketch ${ARGN})
  target_compile_features(${target} PRIVATE cxx_std_20)
  install(TARGETS ${target} LIBRARY DESTINATION gpusketch/backends)
endfunction()

file(GLOB sources CONFIGURE_DEPENDS kernels/cpu/*.cpp)
list(FILTER sources EXCLUDE REGEX "processor.cpp$")

# One extension module per instruction set. In a single module the linker could hand
# the baseline code an inline function that was compiled for AVX-512.
foreach(isa ${instruction_sets})
  set(target _kernels_${isa})
  add_extension(${target} ${sources})
  target_precompile_headers(${target} PRIVATE kernels/cpu/binding.h kernels/cpu/parallel.h)
  target_compile_definitions(${target} PRIVATE GS_MODULE=${target})
  target_compile_options(${target} PRIVATE
    -Wall -ffp-contract=fast -fno-math-errno -fno-trapping-math ${flags_${isa}})
  # As fast as -O3 on these kernels, in a fraction of the compile time.
  target_compile_options(${target} PRIVATE -O2 $<$<CXX_COMPILER_ID:GNU>:-fvect-cost-model=dynamic>
    $<$<CXX_COMPILER_ID:GNU>:-funswitch-loops> $<$<CXX_COMPILER_ID:GNU>:-fpeel-loops>)
  if(GPUSKETCH_SANITIZE)
    target_compile_options(${target} PRIVATE -O1 -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_link_options(${target} PRIVATE -fsanitize=address,undefined)
  endif()
  target_include_directories(${target} PRIVATE kernels)
  target_link_libraries(${target} PRIVATE Threads::Threads)
endforeach()

add_extension(_processor kernels/cpu/processor.cpp)

# nanobind's own library only dispatches calls, so it is compiled at once and lightly.
foreach(library nanobind-static nanobind-static-abi3)
  if(TARGET ${library})
    set_target_properties(${library} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
    target_compile_options(${library} PRIVATE -O1)
  endif()
endforeach()
