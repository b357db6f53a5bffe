package job

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// Writable returns the error that [Job.WriteFile] is bound to meet, so that it
// comes before the work and not after. Only the first rank looks.
func (j *Job) Writable(path string) error {
	if path == "" || j.Comm().Rank() != 0 {
		return nil
	}
	_, draft, err := j.place(path)
	if err == nil && draft != "" {
		if err = os.WriteFile(draft, nil, 0o666); err == nil {
			err = os.Remove(draft)
		}
	}
	return cannotWrite(path, err)
}

// WriteFile gives path all that write produces, or leaves it as it was. An
// empty path is standard output. write need not check for errors of its writer.
func (j *Job) WriteFile(path string, write func(io.Writer) error) error {
	if path == "" {
		return buffered(os.Stdout, write)
	}
	target, draft, err := j.place(path)
	if err != nil {
		return cannotWrite(path, err)
	}
	file, err := os.OpenFile(cmp.Or(draft, target), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o666)
	if err != nil {
		return cannotWrite(path, err)
	}
	if draft == "" {
		return cannotWrite(path, cmp.Or(buffered(file, write), file.Close()))
	}
	if old, err := os.Stat(target); err == nil {
		_ = file.Chmod(old.Mode().Perm()) // not every file system has modes
	}
	if err = cmp.Or(buffered(file, write), file.Sync(), file.Close()); err == nil {
		err = os.Rename(draft, target)
	}
	if err != nil {
		_ = os.Remove(draft) // the first error is the one to show
	}
	return cannotWrite(path, err)
}

// place returns the file that path stands for, and the draft that will replace
// it. All ranks name the same draft, so a writer that dies leaves none behind
// once the next has finished. A device or a pipe has no draft.
func (j *Job) place(path string) (target, draft string, err error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return "", "", errors.New("it is a directory")
	} else if err == nil && !info.Mode().IsRegular() {
		return path, "", nil
	}
	if target, err = filepath.EvalSymlinks(path); err != nil {
		target = path
	}
	return target, filepath.Join(filepath.Dir(target), fmt.Sprintf(".%s-%016x", j.name, j.id)), nil
}

func buffered(file *os.File, write func(io.Writer) error) error {
	w := bufio.NewWriter(file)
	return cmp.Or(write(w), w.Flush())
}

func cannotWrite(path string, err error) error {
	if err == nil {
		return nil
	}
	if inner, ok := errors.AsType[*fs.PathError](err); ok {
		err = inner.Err // its path is the draft's
	}
	return fmt.Errorf("cannot write %s: %w", path, err)
}
