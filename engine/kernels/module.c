/* An empty Python module. It lets the build tools and the import system handle the library; ctypes calls into it. */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include "kernels.h"

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_library"};

PyMODINIT_FUNC PyInit__library(void) { return PyModule_Create(&definition); }

/* Raise it, here and in __init__.py, whenever a kernel's arguments or results change. */
KERNEL int64_t kernels_version(void) { return 3; }
