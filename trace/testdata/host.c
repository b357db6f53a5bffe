// A C program that uses the marks package as a shared library.

void run(void);

int main(void) { run(); }
