// What a handler needs of XLA's foreign function interface, whose structs only ever grow at the
// end. A test holds these to jaxlib's header, so that building needs no jaxlib.
#pragma once
#include "call.h"

namespace xla {

struct Version {
  size_t struct_size;
  void* extension;
  int major, minor;
};
constexpr int MAJOR = 0, MINOR = 3, METADATA = 1, EXECUTE = 3, INVALID_ARGUMENT = 3;

struct Metadata {
  size_t struct_size;
  Version version;
  uint32_t traits;
};

struct Extension {
  size_t struct_size;
  int type;
  Extension* next;
  Metadata* metadata;
};

struct ErrorArguments {
  size_t struct_size;
  void* extension;
  const char* message;
  int code;
};

struct Api {
  size_t struct_size;
  void* extension;
  Version version;
  const void* internal;
  void* (*create_error)(ErrorArguments*);
};

struct Buffers {
  size_t struct_size;
  void* extension;
  int64_t count;
  int* types;
  const Buffer* const* buffers;
};

struct CallFrame {
  size_t struct_size;
  Extension* extension;
  const Api* api;
  void* context;
  int stage;
  Buffers arguments, results;
};

}  // namespace xla
