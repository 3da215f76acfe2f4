"""What rides on DistributedDataParallel: floats, float16, PowerSGD, buffers and late parameters."""
