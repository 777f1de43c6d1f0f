/* What all kernels share. They touch no Python object, so they are called without the interpreter lock. */
#include <stdint.h>

#ifdef _WIN32
#define KERNEL __declspec(dllexport)
#else
#define KERNEL __attribute__((visibility("default")))
#endif
