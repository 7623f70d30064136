// NVIDIA's driver as far as jaxsk uses it, and XLA's side of a call, built on XLA's own header.
#include <cstdint>
#include <cstring>
#include <vector>

#include "xla/ffi/api/c_api.h"

extern "C" {

int launch_result = 0;
int loads = 0;
// The kernel, the grid, the block, the shared bytes and the stream; and then the parameters.
uint64_t launched[9 + 512];
char message[99];
static int parameter_count;

int cuInit(unsigned flags) { return flags; }
int cuDeviceGet(int *device, int ordinal) { return *device = ordinal, ordinal ? 101 : 0; }
int cuGetErrorString(int code, const char **text) {
  *text = code == 101 ? "invalid device ordinal" : code == 701 ? "too many resources" : nullptr;
  return *text ? 0 : 1;
}
int cuDeviceGetAttribute(int *value, int attribute, int) {  // of an A100
  switch (attribute) {
    case 13: return *value = 1410000, 0;
    case 16: return *value = 108, 0;
    case 75: return *value = 8, 0;
    case 76: return *value = 0, 0;
    case 87: return *value = 2, 0;
  }
  return 1;
}
int cuLibraryLoadData(uint64_t *library, const char *code, void *, void *, unsigned jit_options,
                      void *, void *, unsigned options) {
  *library = 0x7000'0000'0000 + ++loads;
  return std::memcmp(code, "\177ELF", 4) || jit_options || options ? 200 : 0;
}
int cuLibraryGetKernel(uint64_t *kernel, uint64_t library, const char *name) {
  return *kernel = library, std::strcmp(name, "run") ? 500 : 0;
}
int cuLaunchKernel(uint64_t kernel, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by,
                   unsigned bz, unsigned shared, uint64_t stream, uint64_t **parameters, void *extra) {
  uint64_t head[] = {kernel, gx, gy, gz, bx, by, bz, shared, stream};
  std::memcpy(launched, head, sizeof head);
  for (int n = 0; n < parameter_count; ++n) launched[9 + n] = *parameters[n];
  return extra ? 1 : launch_result;
}

// The data of buffer n is at 1000 + n. The stream is the address of the context, which is 77.
int call_as_xla(XLA_FFI_Handler *handler, int arguments, int results, int parameters) {
  XLA_FFI_Api api = {};
  api.XLA_FFI_Stream_Get = [](XLA_FFI_Stream_Get_Args *args) -> XLA_FFI_Error * {
    if (args->struct_size == XLA_FFI_Stream_Get_Args_STRUCT_SIZE) args->stream = args->ctx;
    return nullptr;
  };
  api.XLA_FFI_Error_Create = [](XLA_FFI_Error_Create_Args *args) {
    bool is_whole = args->struct_size >= XLA_FFI_Error_Create_Args_STRUCT_SIZE;
    if (is_whole && args->errc == XLA_FFI_Error_Code_INTERNAL) std::strcpy(message, args->message);
    return reinterpret_cast<XLA_FFI_Error *>(message);
  };
  parameter_count = parameters;
  std::vector<XLA_FFI_Buffer> buffers(arguments + results);
  std::vector<void *> pointers;
  for (auto &buffer : buffers) {
    buffer.data = reinterpret_cast<void *>(1000 + pointers.size());
    pointers.push_back(&buffer);
  }
  XLA_FFI_CallFrame frame = {};
  frame.api = &api;
  frame.ctx = reinterpret_cast<XLA_FFI_ExecutionContext *>(77);
  frame.args.args = pointers.data();
  frame.rets.rets = pointers.data() + arguments;
  return handler(&frame) != nullptr;
}
}
