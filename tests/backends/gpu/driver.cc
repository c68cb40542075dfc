// A stand-in for NVIDIA's driver and for XLA's stream, compiled against their own headers.
// A GPU's threads are coroutines, which take turns at each vote.

#include <cuda.h>
#include <dlfcn.h>
#include <fenv.h>
#include <ucontext.h>

#include <cstring>
#include <memory>
#include <mutex>
#include <vector>

#include "xla/ffi/api/c_api.h"

namespace {

constexpr int WARP = 32, STACK_BYTES = 1 << 20, ENDED = -1;

struct Thread {
  ucontext_t context;
  std::unique_ptr<char[]> stack{new char[STACK_BYTES]};
  uint32_t ballot;
  int line = 0;  // Of the vote that it waits at.
};
struct Range {
  uint64_t start, size;
};

std::mutex device;
std::vector<Range> memory;  // All that the running kernel may touch.
std::vector<Thread> threads;
ucontext_t scheduler;
unsigned current;
CUresult fault;
void (*start)(uint64_t warp, uint64_t lane, void *scratch, void *buffers);
void **parameters;
bool is_initialised;
const CUstream STREAM = CUstream(&device);

void run_thread() {
  fesetenv(FE_DFL_ENV);  // XLA's threads flush subnormal numbers, and a GPU doesn't.
  start(current / WARP, current % WARP, parameters[0], parameters[1]);
  threads[current].line = ENDED;
}

void stop_with(CUresult error) {
  fault = error;
  setcontext(&scheduler);
}

// Runs a warp up to its next vote, and says whether it has one.
bool advance(unsigned first) {
  uint32_t ballot = 0;
  if (threads[first].line == ENDED) return false;
  for (int lane = WARP - 1; lane >= 0 && !fault; lane--) {
    swapcontext(&scheduler, &threads[current = first + lane].context);
    ballot |= threads[current].ballot << lane;
    // A real warp would hang.
    if (!fault && threads[current].line != threads[first + WARP - 1].line) fault = CUDA_ERROR_LAUNCH_TIMEOUT;
  }
  for (int lane = 0; lane < WARP; lane++) threads[first + lane].ballot = ballot;
  return !fault;
}

void allow(void **buffers, int64_t count) {
  for (auto buffer = (XLA_FFI_Buffer **)buffers; count--; buffer++) {
    uint64_t size = 1;
    switch ((*buffer)->dtype) {
      case XLA_FFI_DataType_S64: case XLA_FFI_DataType_U64: case XLA_FFI_DataType_F64: size = 8; break;
      case XLA_FFI_DataType_S32: case XLA_FFI_DataType_U32: case XLA_FFI_DataType_F32: size = 4; break;
      case XLA_FFI_DataType_S16: case XLA_FFI_DataType_U16: size = 2; break;
      default: break;
    }
    for (int axis = 0; axis < (*buffer)->rank; axis++) size *= (*buffer)->dims[axis];
    memory.push_back({uint64_t((*buffer)->data), size});
  }
}

}  // namespace

extern "C" {

void (*compile)(const void *ptx, CUlibrary *library);
CUresult refusal;  // What launches give, if it is not 0.
uint64_t launches, accesses;

uint32_t vote(uint32_t flag, uint32_t members, int line) {
  if (members != ~0u) stop_with(CUDA_ERROR_ILLEGAL_INSTRUCTION);
  Thread &thread = threads[current];
  thread.ballot = flag, thread.line = line;
  swapcontext(&thread.context, &scheduler);
  return thread.ballot;
}

uint64_t checked(uint64_t address, uint64_t size) {
  accesses++;
  if (address % size) stop_with(CUDA_ERROR_MISALIGNED_ADDRESS);
  for (Range *range = memory.data(), *end = range + memory.size(); range < end; range++)
    if (address >= range->start && address + size <= range->start + range->size) return address;
  stop_with(CUDA_ERROR_ILLEGAL_ADDRESS);
  return 0;
}

CUresult cuInit(unsigned flags) {
  is_initialised = true;
  return flags ? CUDA_ERROR_INVALID_VALUE : CUDA_SUCCESS;
}

CUresult cuLibraryLoadData(CUlibrary *library, const void *code, CUjit_option *, void **,
                           unsigned jit_options, CUlibraryOption *, void **, unsigned options) {
  if (!is_initialised) return CUDA_ERROR_NOT_INITIALIZED;
  if (jit_options || options) return CUDA_ERROR_INVALID_VALUE;
  *library = nullptr;
  compile(code, library);
  return *library ? CUDA_SUCCESS : CUDA_ERROR_INVALID_PTX;
}

CUresult cuLibraryGetKernel(CUkernel *kernel, CUlibrary library, const char *name) {
  *kernel = CUkernel(library);
  return strcmp(name, "thread") ? CUDA_ERROR_NOT_FOUND : CUDA_SUCCESS;
}

CUresult cuLaunchKernel(CUfunction kernel, unsigned grid_x, unsigned grid_y, unsigned grid_z,
                        unsigned block_x, unsigned block_y, unsigned block_z, unsigned shared,
                        CUstream stream, void **given, void **extra) {
  if (refusal) return refusal;
  if (stream != STREAM) return CUDA_ERROR_INVALID_HANDLE;
  if (!grid_x || grid_y * grid_z * block_y * block_z != 1 || block_x != WARP || shared || extra)
    return CUDA_ERROR_INVALID_VALUE;
  auto sizes = (uint64_t *)dlsym(kernel, "sizes");  // Of the second parameter and the constants.
  std::vector<char> copy((char *)given[1], (char *)given[1] + sizes[0]);
  void *copies[] = {given[0], copy.data()};
  memory.insert(memory.begin() + 1, {uint64_t(dlsym(kernel, "constants")), sizes[1]});
  start = decltype(start)(dlsym(kernel, "start"));
  parameters = copies, fault = CUDA_SUCCESS, launches++;
  threads = std::vector<Thread>(grid_x * WARP);
  for (Thread &thread : threads) {
    getcontext(&thread.context);
    thread.context.uc_stack = {thread.stack.get(), 0, STACK_BYTES};
    thread.context.uc_link = &scheduler;
    makecontext(&thread.context, run_thread, 0);
  }
  for (bool goes_on = true; goes_on && !fault;) {
    goes_on = false;
    for (unsigned first = 0; first < threads.size(); first += WARP) goes_on |= advance(first);
  }
  return fault;
}

// Calls a GPU's handler with a frame from XLA's CPU runtime, which has no stream of its own.
XLA_FFI_Error *with_stream(XLA_FFI_Handler *handler, XLA_FFI_CallFrame *frame) {
  if (frame->extension_start) return handler(frame);
  std::lock_guard<std::mutex> lock(device);
  XLA_FFI_Api api = *frame->api;
  api.XLA_FFI_Stream_Get = [](XLA_FFI_Stream_Get_Args *args) -> XLA_FFI_Error * {
    if (args->struct_size == XLA_FFI_Stream_Get_Args_STRUCT_SIZE && args->ctx) args->stream = STREAM;
    return nullptr;
  };
  XLA_FFI_CallFrame changed = *frame;
  changed.api = &api;
  memory.clear();
  allow(frame->rets.rets, 1);
  allow(frame->args.args, frame->args.size);
  memset((void *)memory[0].start, 0xA5, memory[0].size);  // Scratch memory may hold anything.
  return handler(&changed);
}
}
