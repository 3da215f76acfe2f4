// A PyTorch device that is not the CPU, in host memory. It is as strict as CUDA about where tensors are, and counts
// the times that the host would have had to wait for a GPU.
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Context.h>
#include <ATen/EmptyTensor.h>
#include <ATen/core/Tensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/ops/from_blob.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/DeviceGuard.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/library.h>

#include <atomic>
#include <cstring>
#include <set>

namespace {

using at::Tensor;
using c10::Device;
using c10::DeviceIndex;
using c10::Stream;
using std::optional;

constexpr auto kType = c10::DeviceType::PrivateUse1;
constexpr DeviceIndex kDevices = 8;
const c10::DispatchKeySet kKeys(c10::DispatchKey::PrivateUse1);

thread_local DeviceIndex current = 0;
thread_local int depth = 0;  // inside an op, where the fallback makes copies that a GPU would not
std::atomic<int64_t> waits = 0, device_waits = 0, hidden_copies = 0, bytes_held = 0, most_bytes_held = 0;

void wait() { waits += depth == 0; }
DeviceIndex or_current(DeviceIndex index) { return index < 0 ? current : index; }

struct Memory final : c10::Allocator {
  static constexpr size_t kFront = 64;  // holds the size, and keeps the alignment

  c10::DataPtr allocate(size_t bytes) override {
    auto* block = static_cast<char*>(c10::alloc_cpu(kFront + bytes));
    *reinterpret_cast<size_t*>(block) = bytes;
    std::memset(block + kFront, 0xff, bytes);  // NaN, for whoever reads before writing
    most_bytes_held = std::max<int64_t>(most_bytes_held, bytes_held += bytes);
    return {block + kFront, block + kFront, release, Device(kType, current)};
  }

  static void release(void* data) {
    char* block = static_cast<char*>(data) - kFront;
    bytes_held -= *reinterpret_cast<size_t*>(block);
    c10::free_cpu(block);
  }

  void copy_data(void* target, const void* source, size_t bytes) const override {
    ++hidden_copies;  // of a lazy clone that was written to
    std::memcpy(target, source, bytes);
  }
};
Memory* memory = new Memory;  // never destroyed, like all below: tensors outlive static objects

struct Guard final : c10::impl::DeviceGuardImplInterface {
  c10::DeviceType type() const override { return kType; }
  DeviceIndex deviceCount() const noexcept override { return kDevices; }
  Device getDevice() const override { return {kType, current}; }
  void setDevice(Device device) const override { uncheckedSetDevice(device); }
  void uncheckedSetDevice(Device device) const noexcept override { current = or_current(device.index()); }
  Device exchangeDevice(Device device) const override { return {kType, std::exchange(current, or_current(device.index()))}; }

  // All work is done at once, so one stream serves for all, and every event has happened.
  Stream getStream(Device device) const override { return Stream(Stream::DEFAULT, {kType, or_current(device.index())}); }
  Stream getDefaultStream(Device device) const override { return getStream(device); }
  Stream getNewStream(Device device, int) const override { return getStream(device); }
  Stream getStreamFromGlobalPool(Device device, bool) const override { return getStream(device); }
  Stream exchangeStream(Stream stream) const override { return stream; }
  void record(void**, const Stream&, DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
  bool queryStream(const Stream&) const override { return true; }
  void synchronizeStream(const Stream&) const override { wait(); }
  void synchronizeDevice(DeviceIndex) const override { wait(), ++device_waits; }
};

struct Generator final : at::CPUGeneratorImpl {
  explicit Generator(DeviceIndex index) {
    device_ = Device(kType, index);
    key_set_ = kKeys;
  }
};

struct Hooks final : at::PrivateUse1HooksInterface {
  mutable at::Generator generators[kDevices];

  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  bool isPinnedPtr(const void*) const override { return false; }
  c10::Allocator* getPinnedMemoryAllocator() const override { return c10::GetCPUAllocator(); }
  at::Generator getNewGenerator(DeviceIndex index) const override { return at::make_generator<Generator>(or_current(index)); }

  const at::Generator& getDefaultGenerator(DeviceIndex index) const override {
    auto& generator = generators[or_current(index)];
    return generator.defined() ? generator : generator = getNewGenerator(index);
  }

  void resizePrivateUse1Bytes(const c10::Storage& storage, size_t bytes) const override {
    c10::DeviceGuard guard(storage.device());
    auto data = memory->allocate(bytes);
    std::memcpy(data.get(), storage.data(), std::min(bytes, storage.nbytes()));
    storage.set_data_ptr_noswap(std::move(data));
    storage.set_nbytes(bytes);
  }
};
Hooks* hooks = new Hooks;

// A CPU tensor on the same memory. One that is only read must leave a lazy clone lazy.
Tensor alias(const Tensor& tensor, bool written) {
  if (tensor.is_cpu()) return tensor;
  void* data = written ? tensor.mutable_data_ptr() : const_cast<void*>(tensor.const_data_ptr());
  return at::from_blob(data, tensor.sizes(), tensor.strides(), [tensor](void*) {}, tensor.options().device(at::kCPU));
}

Tensor empty(at::IntArrayRef sizes, optional<at::ScalarType> dtype, optional<at::Layout>, optional<Device> device,
             optional<bool>, optional<at::MemoryFormat> format) {
  c10::DeviceGuard guard(*device);
  return at::detail::empty_generic(sizes, memory, kKeys, c10::dtype_or_default(dtype), format);
}

Tensor empty_strided(at::IntArrayRef sizes, at::IntArrayRef strides, optional<at::ScalarType> dtype,
                     optional<at::Layout>, optional<Device> device, optional<bool>) {
  c10::DeviceGuard guard(*device);
  return at::detail::empty_strided_generic(sizes, strides, memory, kKeys, c10::dtype_or_default(dtype));
}

const Tensor& resize(const Tensor& tensor, at::IntArrayRef sizes, optional<at::MemoryFormat> format) {
  if (tensor.sizes() != sizes) tensor.unsafeGetTensorImpl()->set_sizes_contiguous(sizes);
  if (format) tensor.unsafeGetTensorImpl()->empty_tensor_restride(*format);
  size_t needed = (tensor.storage_offset() + tensor.numel()) * tensor.itemsize();
  if (needed > tensor.storage().nbytes()) hooks->resizePrivateUse1Bytes(tensor.storage(), needed);
  return tensor;
}

Tensor copy(const Tensor& source, const Tensor& target, bool non_blocking) {
  if (source.is_cpu() != target.is_cpu() && !non_blocking) wait();
  alias(target, true).copy_(alias(source, false));
  return target;
}

Tensor copy_and_resize(const Tensor& source, const Tensor& target) {
  return copy(source, target.resize_(source.sizes()), false);
}

void make_view(const c10::OperatorHandle& op, c10::Stack* stack) {
  op.redispatchBoxed(c10::DispatchKeySet(c10::DispatchKey::CPU), stack);
}

// Returns the one device of the op's tensors. As with CUDA, scalars and indices may be on the host.
optional<Device> check_arguments(const std::string& name, at::ArrayRef<c10::IValue> arguments) {
  optional<Device> device;
  auto check = [&](const c10::IValue& value, bool is_index) {
    if (!value.isTensor() || !value.toTensor().defined()) return;
    const Tensor& tensor = value.toTensor();
    if (is_index && (tensor.is_cpu() || tensor.scalar_type() == at::kBool)) wait();
    if (tensor.is_cpu() && (is_index || tensor.dim() == 0)) return;
    TORCH_CHECK(!device || *device == tensor.device(), name, " got tensors on ", *device, " and ", tensor.device());
    device = tensor.device();
  };
  for (const auto& argument : arguments) {
    if (!argument.isList()) {
      check(argument, false);
      continue;
    }
    for (const auto& item : argument.toListRef()) check(item, name == "aten::index" || name == "aten::_index_put_impl_");
  }
  return device;
}

void run_on_host(const c10::OperatorHandle& op, c10::Stack* stack) {
  static const std::set<std::string> waiting{"aten::_local_scalar_dense", "aten::nonzero",  "aten::equal",
                                             "aten::masked_select",       "aten::_unique2", "aten::bincount"};
  auto device = check_arguments(op.schema().name(), torch::jit::last(*stack, op.schema().arguments().size()));
  if (waiting.count(op.schema().name())) wait();
  // Some of the ops that have no deterministic kernel for CUDA.
  static const std::set<std::string> racing{"aten::_adaptive_avg_pool2d_backward", "aten::adaptive_max_pool2d_backward",
                                            "aten::nll_loss2d_forward", "aten::upsample_bicubic2d_backward"};
  if (racing.count(op.schema().name())) at::globalContext().alertNotDeterministic(op.schema().name());
  struct Inside {
    Inside() { ++depth; }
    ~Inside() { --depth; }
  } inside;
  if (!op.hasTag(at::Tag::nondeterministic_seeded)) {
    at::native::cpu_fallback(op, stack);
    // It puts a result beside the first argument, which may be a scalar on the host.
    if (device && op.schema().returns().size() == 1 && stack->back().isTensor() && stack->back().toTensor().defined())
      stack->back() = stack->back().toTensor().to(*device);
    return;
  }

  // The device's random numbers are its own.
  auto host = at::detail::getDefaultCPUGenerator(), own = hooks->getDefaultGenerator(device ? device->index() : -1);
  auto before = host.get_state();
  host.set_state(own.get_state());
  at::native::cpu_fallback(op, stack);
  own.set_state(host.get_state());
  host.set_state(before);
}

auto* aten = new torch::Library(torch::Library::IMPL, "aten", c10::DispatchKey::PrivateUse1, __FILE__, __LINE__);

}  // namespace

C10_REGISTER_GUARD_IMPL(PrivateUse1, Guard);

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<&run_on_host>());
}

TORCH_LIBRARY(standin, library) {
  library.def("alias(Tensor tensor) -> Tensor", [](const Tensor& tensor) { return alias(tensor, true); });
  library.def("get_rng_state(int index) -> Tensor", [](int64_t i) { return hooks->getDefaultGenerator(i).get_state(); });
  library.def("set_rng_state(Tensor state, int index) -> ()",
              [](const Tensor& state, int64_t i) { at::Generator(hooks->getDefaultGenerator(i)).set_state(state); });
}

extern "C" {

void install() {
  c10::SetAllocator(kType, memory);
  at::RegisterPrivateUse1HooksInterface(hooks);
  aten->impl("empty.memory_format", empty).impl("empty_strided", empty_strided).impl("resize_", resize);
  aten->impl("_copy_from", copy).impl("_copy_from_and_resize", copy_and_resize);
}

void add_op(const char* name, bool is_view) {
  using torch::CppFunction;
  aten->impl(name, is_view ? CppFunction::makeFromBoxedFunction<&make_view>() : CppFunction::makeFromBoxedFunction<&run_on_host>());
}

int select_device(int index) { return current = or_current(index); }
int count_waits() { return waits; }
int count_device_waits() { return device_waits; }
int count_hidden_copies() { return hidden_copies; }
int count_bytes() { return bytes_held; }
int take_peak_bytes() { return most_bytes_held.exchange(bytes_held); }
}
