// Package examples holds the tests that run the example programs as a user
// would. The programs are in the directories below, and docs/examples.md is
// their manual.
package examples
