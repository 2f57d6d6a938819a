/** thread.ts with all that it imports, which build.mjs writes. As a text, it survives any bundler. */
export declare const source: string;
