// A stand-in for libcuda.so.1. Its "device" is the host, and its modules are shared libraries.
// It refuses what the driver API's documentation says that a real driver refuses, with the limits
// of compute capability 7.5, which are the tightest that the kernels are meant for.
#include <dlfcn.h>
#include <elf.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cstdio>
#include <cstring>
#include <map>
#include <mutex>
#include <string>
#include <vector>

#include "warp.h"

namespace {

enum {
  SUCCESS = 0, INVALID_VALUE = 1, NOT_INITIALIZED = 3, INVALID_DEVICE = 101, INVALID_IMAGE = 200,
  INVALID_CONTEXT = 201, INVALID_HANDLE = 400, NOT_FOUND = 500, LAUNCH_FAILED = 719,
};
constexpr int DEVICES = 2, DEFAULT_SHARED = 48 * 1024, MOST_SHARED = 64 * 1024;
constexpr int MAX_DYNAMIC_SHARED_SIZE_BYTES = 8;
// By their numbers in CUdevice_attribute. One multiprocessor, so that a small batch fills it.
const std::map<int, int> ATTRIBUTES = {{16, 1}, {75, 7}, {76, 5}, {97, MOST_SHARED}};

struct Context {
  int device;
} contexts[DEVICES] = {{0}, {1}};
struct Module {
  Context *context;
  void *library;  // null for a real cubin, which loads but cannot run
};
struct Function {
  Context *context;
  void (*call)(void **);
  unsigned shared_limit = DEFAULT_SHARED;
};

bool is_initialised = false;
thread_local std::vector<Context *> stack;
std::mutex device_lock;

int cuInit(unsigned flags) { return is_initialised = true, flags ? INVALID_VALUE : SUCCESS; }
int cuDriverGetVersion(int *version) { return *version = 99000, SUCCESS; }
int cuDeviceGet(int *device, int ordinal) {
  if (!is_initialised) return NOT_INITIALIZED;
  return *device = ordinal, ordinal >= 0 && ordinal < DEVICES ? SUCCESS : INVALID_DEVICE;
}
int cuDeviceGetAttribute(int *value, int attribute, int) {
  return ATTRIBUTES.count(attribute) ? *value = ATTRIBUTES.at(attribute), SUCCESS : INVALID_VALUE;
}
int cuDevicePrimaryCtxRetain(Context **context, int device) {
  return *context = contexts + device, SUCCESS;
}
int cuCtxPushCurrent(Context *context) { return stack.push_back(context), SUCCESS; }
int cuCtxPopCurrent(Context **context) {
  if (stack.empty()) return INVALID_CONTEXT;
  return *context = stack.back(), stack.pop_back(), SUCCESS;
}

int cuModuleLoadData(Module **module, const Elf64_Ehdr *image) {
  if (stack.empty()) return INVALID_CONTEXT;
  if (memcmp(image, ELFMAG, SELFMAG)) return INVALID_IMAGE;
  void *library = nullptr;
  if (image->e_machine != EM_CUDA) {
    const ssize_t size = image->e_shoff + image->e_shnum * image->e_shentsize;
    const int file = memfd_create("module", MFD_CLOEXEC);  // left open, so its name stays unique
    if (write(file, image, size) != size) return INVALID_IMAGE;
    library = dlopen(("/proc/self/fd/" + std::to_string(file)).c_str(), RTLD_NOW);
    if (!library) return fprintf(stderr, "%s\n", dlerror()), INVALID_IMAGE;
  }
  return *module = new Module{stack.back(), library}, SUCCESS;
}

int cuModuleGetFunction(Function **function, Module *module, const char *name) {
  if (stack.empty()) return INVALID_CONTEXT;
  void *call = module->library ? dlsym(module->library, ("call_" + std::string(name)).c_str()) : 0;
  if (!call) return NOT_FOUND;
  return *function = new Function{module->context, (void (*)(void **))call}, SUCCESS;
}

int cuFuncSetAttribute(Function *function, int attribute, int value) {
  if (attribute != MAX_DYNAMIC_SHARED_SIZE_BYTES || value > MOST_SHARED) return INVALID_VALUE;
  return function->shared_limit = value, SUCCESS;
}

}  // namespace

// What the tests read.
extern "C" {
struct {
  long launches, blocks, shared_bytes, stream, device;
  char fault[200];
} record;
}

namespace {

int cuLaunchKernel(Function *function, unsigned grid_x, unsigned grid_y, unsigned grid_z,
                   unsigned block_x, unsigned block_y, unsigned block_z, unsigned shared_bytes,
                   void *stream, void **arguments, void **extra) {
  if (stack.empty()) return INVALID_CONTEXT;
  if (function->context != stack.back()) return INVALID_HANDLE;
  const bool is_grid = grid_x >= 1 && grid_x <= INT32_MAX && grid_y == 1 && grid_z == 1;
  const bool is_warp = block_x == 32 && block_y == 1 && block_z == 1;  // the launch bounds
  if (!is_grid || !is_warp || shared_bytes > function->shared_limit || !arguments || extra)
    return INVALID_VALUE;
  std::lock_guard<std::mutex> guard(device_lock);
  record = {record.launches + 1, grid_x, shared_bytes, long(stream), stack.back()->device, ""};
  const char *fault = run_grid(function->call, arguments, grid_x, shared_bytes);
  return fault ? snprintf(record.fault, sizeof record.fault, "%s", fault), LAUNCH_FAILED : SUCCESS;
}

int cuStreamSynchronize(void *) { return stack.empty() ? INVALID_CONTEXT : SUCCESS; }

}  // namespace

// The bindings find every other function through this one.
extern "C" int cuGetProcAddress_v2(const char *name, void **address, int, uint64_t, int *found) {
#define ENTRY(function) {#function, (void *)function}
  static const std::map<std::string, void *> entries = {
      ENTRY(cuInit), ENTRY(cuDriverGetVersion), ENTRY(cuDeviceGet), ENTRY(cuDeviceGetAttribute),
      ENTRY(cuDevicePrimaryCtxRetain), ENTRY(cuCtxPushCurrent), ENTRY(cuCtxPopCurrent),
      ENTRY(cuModuleLoadData), ENTRY(cuModuleGetFunction), ENTRY(cuFuncSetAttribute),
      ENTRY(cuLaunchKernel), ENTRY(cuStreamSynchronize)};
  *address = entries.count(name) ? entries.at(name) : nullptr;
  if (found) *found = !*address;
  return SUCCESS;
}

extern "C" int context_depth() { return stack.size(); }
