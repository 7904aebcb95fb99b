# Defines the library `spc`. Set SPC_LIBRARY first to give it another name.
set(SPC_DIR "${CMAKE_CURRENT_LIST_DIR}")
set(SPC_SOURCESSOURCES_HERE)
set(spc_library spc)
if(SPC_LIBRARY)
    set(spc_library "${SPC_LIBRARY}")
endif()
add_library(${spc_library} STATIC ${SPC_SOURCES})
target_compile_definitions(${spc_library} PRIVATE "SPC_DIR=\"${SPC_DIR}\"")
if(CMAKE_C_COMPILER_ID MATCHES "GNU|Clang")
    # -idirafter, because a layer may have the name of a system header.
    target_compile_options(${spc_library} PUBLIC "-idirafter${SPC_DIR}")
    # With no build type, CMake would not optimise.
    target_compile_options(${spc_library} PRIVATE $<$<CONFIG:>:-O2>)
else()
    target_include_directories(${spc_library} PUBLIC "${SPC_DIR}")
endif()
