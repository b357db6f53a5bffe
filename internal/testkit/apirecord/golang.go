package main

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"slices"
	"strings"
)

// goEntries reads the packages as the compiler has exported them.
func goEntries(dir string, patterns ...string) ([]string, error) {
	listing, err := output(dir, "go", append([]string{"list", "-export", "-deps", "-f", "{{.DepOnly}} {{.ImportPath}} {{.Export}}"}, patterns...)...)
	if err != nil {
		return nil, err
	}
	var wanted, entries []string
	files := map[string]string{}
	for _, line := range lines(listing) {
		depOnly, rest, _ := strings.Cut(line, " ")
		path, file, _ := strings.Cut(rest, " ")
		if files[path] = file; depOnly == "false" {
			wanted = append(wanted, path)
		}
	}
	imports := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
	for _, path := range wanted {
		pkg, err := imports.Import(path)
		if err != nil {
			return nil, err
		}
		r := goRecorder{pkg: pkg}
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				r.object(object)
			}
		}
		entries = append(entries, r.entries...)
	}
	return entries, nil
}

type goRecorder struct {
	pkg     *types.Package
	entries []string
}

func (r *goRecorder) add(format string, args ...any) {
	r.entries = append(r.entries, r.pkg.Name()+": "+fmt.Sprintf(format, args...))
}

func (r *goRecorder) object(object types.Object) {
	name := object.Name()
	switch object := object.(type) {
	case *types.Const:
		r.add("const %s %s = %s", name, r.text(object.Type()), object.Val().ExactString())
	case *types.Var:
		r.add("var %s %s", name, r.text(object.Type()))
	case *types.Func:
		r.add("func %s%s", name, r.signature(object.Signature()))
	case *types.TypeName:
		if named, ok := object.Type().(*types.Named); ok {
			r.named(name, named)
			return
		}
		target := types.Unalias(object.Type())
		r.add("type %s = %s", name, r.text(target))
		// An alias makes a type public whose own package may not be.
		if named, ok := target.(*types.Named); ok && named.Obj().Pkg() != nil && strings.Contains(named.Obj().Pkg().Path(), "/internal/") {
			r.named(name, named)
		}
	}
}

func (r *goRecorder) named(name string, t *types.Named) {
	head := name + r.typeParameters(t.TypeParams())
	switch under := t.Underlying().(type) {
	case *types.Struct:
		r.add("type %s struct", head)
		for i := range under.NumFields() {
			if field := under.Field(i); field.Exported() {
				r.add("field %s.%s %s", name, field.Name(), strings.TrimSpace(r.text(field.Type())+" "+under.Tag(i)))
			}
		}
		if types.Comparable(t) {
			r.add("type %s is comparable", name)
		}
	case *types.Interface:
		// One entry, because a new method breaks the implementations.
		var parts []string
		for method := range under.Methods() {
			parts = append(parts, method.Name()+r.signature(method.Signature()))
		}
		for embedded := range under.EmbeddedTypes() {
			parts = append(parts, r.text(embedded))
		}
		slices.Sort(parts)
		r.add("type %s interface{%s}", head, strings.Join(parts, "; "))
		return
	default:
		r.add("type %s %s", head, r.text(under))
	}
	onValue := types.NewMethodSet(t)
	for method := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		if m := method.Obj(); m.Exported() {
			receiver := name
			if onValue.Lookup(m.Pkg(), m.Name()) == nil {
				receiver = "*" + name
			}
			r.add("method (%s) %s%s", receiver, m.Name(), r.signature(method.Type().(*types.Signature)))
		}
	}
}

func (r *goRecorder) text(t types.Type) string {
	if signature, ok := t.(*types.Signature); ok {
		return "func" + r.signature(signature)
	}
	return types.TypeString(t, func(p *types.Package) string {
		if p == r.pkg {
			return ""
		}
		return p.Name()
	})
}

// signature leaves out the names of parameters, which are free to change.
func (r *goRecorder) signature(s *types.Signature) string {
	texts := func(tuple *types.Tuple) (list []string) {
		for v := range tuple.Variables() {
			list = append(list, r.text(v.Type()))
		}
		return list
	}
	params, results := texts(s.Params()), strings.Join(texts(s.Results()), ", ")
	if last := len(params) - 1; s.Variadic() {
		params[last] = "..." + strings.TrimPrefix(params[last], "[]")
	}
	if s.Results().Len() > 1 {
		results = "(" + results + ")"
	}
	return strings.TrimSpace(r.typeParameters(s.TypeParams()) + "(" + strings.Join(params, ", ") + ") " + results)
}

func (r *goRecorder) typeParameters(list *types.TypeParamList) string {
	if list.Len() == 0 {
		return ""
	}
	var parts []string
	for p := range list.TypeParams() {
		parts = append(parts, p.Obj().Name()+" "+r.text(p.Constraint()))
	}
	return "[" + strings.Join(parts, ", ") + "]"
}
