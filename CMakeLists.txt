cmake_minimum_required(VERSION 3.20)
project(gpusketch LANGUAGES CXX)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The CPU kernels need the vector extensions of GCC or Clang.")
endif()

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS kernels/cpu/*.cpp)

option(GPUSKETCH_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

# One extension module per instruction set. In a single module the linker could hand
# the baseline code an inline function that was compiled for AVX-512.
function(add_kernels isa)
  set(target _kernels_${isa})
  nanobind_add_module(${target} NOMINSIZE NB_DOMAIN gpusketch ${sources})
  set_target_properties(${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 8)
  target_compile_features(${target} PRIVATE cxx_std_20)
  target_compile_definitions(${target} PRIVATE GS_MODULE=${target})
  target_compile_options(${target} PRIVATE
    -Wall -ffp-contract=fast -fno-math-errno -fno-trapping-math ${ARGN})
  # As fast as -O3 on these kernels, in a fraction of the compile time.
  target_compile_options(${target} PRIVATE -O2 $<$<CXX_COMPILER_ID:GNU>:-fvect-cost-model=dynamic>
    $<$<CXX_COMPILER_ID:GNU>:-funswitch-loops> $<$<CXX_COMPILER_ID:GNU>:-fpeel-loops>)
  if(GPUSKETCH_SANITIZE)
    target_compile_options(${target} PRIVATE -O1 -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_link_options(${target} PRIVATE -fsanitize=address,undefined)
  endif()
  target_include_directories(${target} PRIVATE kernels)
  target_link_libraries(${target} PRIVATE Threads::Threads)
  install(TARGETS ${target} LIBRARY DESTINATION gpusketch/backends)
endfunction()

add_kernels(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512bw -mavx512vl
              -mprefer-vector-width=512)
endif()
