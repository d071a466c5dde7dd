// Packages that are built with Rust need this one function of Windows 10, which Wine 8 lacks.
unsigned char SystemFunction036(void* buffer, unsigned long size);  // RtlGenRandom

__declspec(dllexport) int ProcessPrng(void* buffer, unsigned long long size) {
    return SystemFunction036(buffer, (unsigned long)size);
}
