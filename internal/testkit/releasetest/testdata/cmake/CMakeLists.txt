cmake_minimum_required(VERSION 3.16)
project(user C CXX Fortran)
find_package(rmastore 2 QUIET)
if(rmastore_FOUND)
  message(FATAL_ERROR "release ${rmastore_VERSION} passes for 2")
endif()
find_package(rmastore 1.2 REQUIRED)
find_package(rmastore REQUIRED) # as a subproject would

foreach(source median.c version.cpp decay.f90)
  get_filename_component(name ${source} NAME_WE)
  add_executable(${name} ${source})
  target_link_libraries(${name} PRIVATE rmastore::rmastore)
endforeach()

enable_testing()
add_test(NAME version COMMAND rmastore::command run -n 2 -- $<TARGET_FILE:version> v${rmastore_VERSION})
