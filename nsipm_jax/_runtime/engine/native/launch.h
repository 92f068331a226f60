// Starting a GPU's kernel from XLA, on its stream. Python compiles and loads the kernels.
#pragma once

#include <map>
#include <mutex>
#include <string>
#include <vector>

#include "ffi.h"
#include "system.h"

namespace launch {

// The driver's cuLaunchKernel.
using Start = int (*)(void* kernel, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned,
                      unsigned, void* stream, void** parameters, void**);

struct Request {
  std::uint64_t key, blocks, threads, items;
};

// These must outlast Python's finalisers.
auto& mutex = *new std::mutex;
auto& kernels = *new std::map<std::pair<std::uint64_t, void*>, Start>;

}  // namespace launch

// Without `start`, it forgets the kernel.
EXPORT void nsipm_note_kernel(std::uint64_t key, void* kernel, launch::Start start) {
  const std::lock_guard lock(launch::mutex);
  start ? void(launch::kernels[{key, kernel}] = start) : void(launch::kernels.erase({key, kernel}));
}

// The one attribute is a `Request`. The kernel gets all buffers, and the number of items.
EXPORT XLA_FFI_Error* nsipm_launch(XLA_FFI_CallFrame* frame) {
  if (engine::has_answered(*frame)) return nullptr;
  auto request =
      *static_cast<launch::Request*>(static_cast<XLA_FFI_Array*>(*frame->attrs.attrs)->data);
  std::vector<void*> buffers(frame->args.args, frame->args.args + frame->args.size);
  buffers.insert(buffers.end(), frame->rets.rets, frame->rets.rets + frame->rets.size);
  for (void*& buffer : buffers) buffer = static_cast<XLA_FFI_Buffer*>(buffer)->data;
  XLA_FFI_Stream_Get_Args on{XLA_FFI_Stream_Get_Args_STRUCT_SIZE, nullptr, frame->ctx, nullptr};
  if (XLA_FFI_Error* error = frame->api->XLA_FFI_Stream_Get(&on)) return error;

  const std::lock_guard lock(launch::mutex);
  const auto found = launch::kernels.lower_bound({request.key, nullptr});
  if (found == launch::kernels.end() || found->first.first != request.key)
    return engine::failure(*frame, XLA_FFI_Error_Code_FAILED_PRECONDITION,
                           "this solve was compiled by another process: compile it again");
  void* parameters[] = {buffers.data(), &request.items};
  const int code = found->second(found->first.second, request.blocks, 1, 1, request.threads, 1, 1,
                                 0, on.stream, parameters, nullptr);
  if (!code) return nullptr;
  const auto text = "the solve's kernel did not start, with CUDA's error " + std::to_string(code);
  return engine::failure(*frame, XLA_FFI_Error_Code_INTERNAL, text.c_str());
}
