// Package doctest compiles the Go snippets in the Markdown files of the project.
//
// A block that starts with a package clause is compiled as it stands. One that
// starts with func or type is a list of declarations. Any other is the body of
// a function that returns an error. The last two kinds need no imports, and may
// use the names of an imagined program, which testdata/program.go declares.
package doctest
