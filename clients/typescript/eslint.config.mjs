import js from "@eslint/js";
import globals from "globals";
import ts from "typescript-eslint";

export default ts.config(
  { ignores: ["dist"] },
  js.configs.recommended,
  { files: ["**/*.mjs"], languageOptions: { globals: globals.node } },
  { files: ["**/*.ts"], extends: ts.configs.recommended },
  { files: ["src/*.ts"], extends: ts.configs.recommendedTypeChecked, languageOptions: { parserOptions: { projectService: true } } },
);
